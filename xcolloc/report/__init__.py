"""One HTML page by which a user can decide whether to trust a run."""
