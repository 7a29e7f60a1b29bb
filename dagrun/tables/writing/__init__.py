"""Atomic writes of files and Delta tables."""
