"""Files, Delta tables and other steps' outputs, as rows."""
