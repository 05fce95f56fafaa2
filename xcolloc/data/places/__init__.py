"""Where things are: positions and coordinate systems."""
