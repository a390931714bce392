"""The `jaxtrack` command."""

from jaxtrack.cli._main import main

__all__ = ["main"]
