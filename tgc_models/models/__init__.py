"""Channels and couplings, turned into likelihoods."""
