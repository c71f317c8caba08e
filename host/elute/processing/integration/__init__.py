"""Finding and integrating peaks."""
