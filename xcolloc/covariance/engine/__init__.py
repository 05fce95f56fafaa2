"""From a model's degree variances to matrices: series, tables and compiled loops."""
