"""A package, so that its cluster stops as soon as its tests are over."""
