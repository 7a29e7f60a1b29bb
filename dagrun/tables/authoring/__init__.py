"""From what an author writes, in a file or in Python, to ordinary calls, reads and writes."""
