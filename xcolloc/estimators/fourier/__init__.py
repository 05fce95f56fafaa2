"""Sjöberg's filters along arcs."""
