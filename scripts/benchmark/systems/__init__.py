"""Start each system, and use it as a user would: build, submit, get the result.

Each has a module of its own, so that no system's memory holds another's imports. Every server
listens on loopback only.
"""

SLOTS = 2
URL_VARIABLE = "BENCHMARK_REDIS_URL"  # where a peer's client and workers find their Redis
