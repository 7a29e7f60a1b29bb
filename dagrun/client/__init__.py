"""Submit runs to a cluster, and follow them."""
