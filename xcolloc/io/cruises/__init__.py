"""Files of ship geophysics."""
