"""Writes that a crash leaves either done or not begun."""
