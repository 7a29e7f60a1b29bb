"""A shared slot: one process that runs many steps at once, for tasks that have `concurrency`.

| Thread | Does | In |
|---|---|---|
| main | runs the event loop with all the async steps, and loads code | `main_thread.py` |
| intake | takes batches from the inbox, claims them and reads their inputs | `intake.py` |
| settler | commits the steps that have ended, in groups, and hears of cancels | `settler.py` |
| watchdog | enforces timeouts, stops steps, and notices a blocked loop | `watchdog.py` |
| one for each plain step | runs it, and then the next one that waits | `launcher.py` |

`runner.py` starts and stops them.

The slot lists its claims and running steps in files (`tables.py`), so that its supervisor can
settle them if it dies, and kill it if it freezes (`monitor.py`).
"""
