"""dagrun beside Dask distributed and plain Celery. docs/performance.md has the method."""
