"""The steps of a plan. Each applies itself, describes itself, and spells itself as code."""
