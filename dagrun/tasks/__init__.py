"""Users' code: what a task is, how its module is imported, and how it reaches a worker."""
