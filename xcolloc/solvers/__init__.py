"""Linear systems on plain arrays, and the errors of their solutions."""
