"""The check that every `estimate` makes of itself, on data that it leaves out."""
