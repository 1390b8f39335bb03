"""From torch code to the graph."""
