"""Targets, and the results that are put together on them."""
