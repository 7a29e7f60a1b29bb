"""Measure work by counting it, so that a loaded machine gives the same answer."""

import sys


def lines_run(action):
    """How many lines of Python this thread runs in a call of `action`."""
    count = 0

    def trace(frame, event, argument):
        nonlocal count
        count += event == "line"
        return trace

    previous = sys.gettrace()
    sys.settrace(trace)
    try:
        action()
    finally:
        sys.settrace(previous)
    return count
