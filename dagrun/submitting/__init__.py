"""Plan a run, or a resume, and write it to the store."""
