"""What `estimate` chooses when it is told nothing."""
