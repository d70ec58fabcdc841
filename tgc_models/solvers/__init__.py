"""Minimise the likelihoods of many data sets at once, in NumPy."""
