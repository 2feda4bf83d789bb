"""The two iterations of the paper: p backward, then x forward."""
