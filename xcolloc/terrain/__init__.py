"""The attraction of the topography, which is removed and restored like a reference field."""
