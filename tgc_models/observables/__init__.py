"""Observables that do not know the process."""
