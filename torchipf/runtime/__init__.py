"""What surrounds a step in torch: its modes, its precision and its private names. Internal."""
