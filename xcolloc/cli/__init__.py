"""The command line."""

from xcolloc.cli.arguments import main

__all__ = ["main"]
