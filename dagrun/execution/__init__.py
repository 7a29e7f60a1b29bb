"""Carry out one attempt at one step, wherever that is: in a worker's slot, or inline."""
