"""Observations, read from a Dataset as plain arrays and put back."""
