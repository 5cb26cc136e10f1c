"""The command line: flags, progress and messages."""

from cmlptr_geo.cli.group import cmlptr, main

__all__ = ["cmlptr", "main"]
