"""Those functions as dagrun's tasks."""

from __future__ import annotations

from dagrun import task
from scripts.benchmark import work

combine = task(name="bench.combine")(work.combine)
combine_all = task(name="bench.combine_all")(work.combine_all)
count_up = task(name="bench.count_up")(work.count_up)
blocking_call = task(name="bench.blocking_call")(work.blocking_call)
async_call = task(name="bench.async_call")(work.async_call)
make_array = task(name="bench.make_array")(work.make_array)
add_arrays = task(name="bench.add_arrays")(work.add_arrays)
sum_array = task(name="bench.sum_array")(work.sum_array)
touch = task(name="bench.touch")(work.touch)
