"""What an author may write in a data step. Checked when planning, and again on the worker.

Nothing here imports DuckDB, Arrow or deltalake.
"""
