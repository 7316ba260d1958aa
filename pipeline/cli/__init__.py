"""The `unsmear` command. It imports the libraries only once a command needs them."""

from .entry import main

__all__ = ["main"]
