"""Stokes' formula and its inverse."""
