"""The `ee-cvx` command: arguments in, tables out."""

from .app import main

__all__ = ["main"]
