"""The graph into which a step is traced, and its derivatives. It knows no torch and no target."""
