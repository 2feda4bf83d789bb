"""Integration forward and backward in time, with the forcing as the unknown."""
