"""The command line."""

from xcolloc.cli.entry import main

__all__ = ["main"]
