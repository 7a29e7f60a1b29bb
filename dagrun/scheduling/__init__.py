"""What runs next. Nothing here does I/O or reads a clock: events come in, commands go out."""
