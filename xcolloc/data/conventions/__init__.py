"""A Dataset's conventions: what its variables and attributes mean."""
