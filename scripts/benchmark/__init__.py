"""dagrun beside Dask distributed and plain Celery. docs/reference/performance.md has the method."""
