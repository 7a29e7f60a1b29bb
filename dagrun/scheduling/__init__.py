"""What runs next. There is no I/O and no clock here: events go in, instructions come out."""
