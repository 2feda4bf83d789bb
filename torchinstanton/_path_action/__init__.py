"""The action of a path that the user brings."""
