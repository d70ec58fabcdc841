"""e+e- → WW → l ν q q̄: amplitudes, generator, detector and kinematic fit."""
