"""Terminal, SVG and HTML views of plans and results."""
