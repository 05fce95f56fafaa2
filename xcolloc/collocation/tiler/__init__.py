"""Collocation from coarse to fine: what tiles share is found once. `stages` gives the order."""
