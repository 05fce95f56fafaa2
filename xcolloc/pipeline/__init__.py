"""What every estimator does around its own method: remove, solve, restore."""
