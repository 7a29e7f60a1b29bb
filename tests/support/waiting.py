"""Wait on a condition, never on the clock."""

import time


def wait_until(condition, seconds=60.0):
    """Return the condition's first true value. The limit is far above what a test should take."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        if time.monotonic() > deadline:
            code = condition.__code__ if hasattr(condition, "__code__") else None
            where = f"{code.co_filename}:{code.co_firstlineno}" if code else repr(condition)
            raise TimeoutError(f"{where} did not come true within {seconds} s")
        time.sleep(0.01)
    return value
