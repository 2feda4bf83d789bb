"""Linear algebra that knows nothing of instantons."""
