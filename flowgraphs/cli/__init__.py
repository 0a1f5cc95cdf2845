"""The `urasdr` command. Each subcommand is a module that imports its machinery only when it runs."""

from flowgraphs.cli.application import main

__all__ = ["main"]
