"""The `dagrun` command. Each command imports what it needs when it runs, so help is instant."""

from dagrun.cli.main import main

__all__ = ["main"]
