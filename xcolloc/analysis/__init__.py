"""Questions about data: which model, how good, which rows are wrong."""
