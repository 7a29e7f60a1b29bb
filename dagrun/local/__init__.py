"""Running on this machine: the embedded store and cluster, and the inline executor."""
