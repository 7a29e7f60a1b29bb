"""A distributed DAG runner on Celery and Redis."""
