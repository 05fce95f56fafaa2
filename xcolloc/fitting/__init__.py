"""Covariance functions and models from data, and comparisons of results.

Every fit of variances and lengths is a use of `likelihood`, except the classical `curve_fitting`.
"""
