"""The version of the package and of the files that it writes."""

VERSION = "0.3.0"
# A file gets the lowest format whose readers would not misread it.
NEWEST_FORMAT = 3
