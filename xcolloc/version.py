"""The version of the package and of the files that it writes."""

VERSION = "0.4.0"
# Raise it when files gain something that the last release would misread.
NEWEST_FORMAT = 4
