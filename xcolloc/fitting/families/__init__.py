"""Covariance models and noise as functions of a few named unknowns, for fitting."""
