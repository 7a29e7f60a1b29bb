"""Logs, metrics and traces of the long-running processes."""
