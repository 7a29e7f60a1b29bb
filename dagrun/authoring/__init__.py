"""The front ends: Python's `@task` and `Dag`, and the readers of pipeline files."""
