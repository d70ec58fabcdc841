"""Each formula once, as array functions for NumPy and for zfit's tensors."""
