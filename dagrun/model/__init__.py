"""Frozen descriptions of pipelines, plans and results. Nothing here does I/O."""
