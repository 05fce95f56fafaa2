"""Covariance functions and models from data, and comparisons of results."""
