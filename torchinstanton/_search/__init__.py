"""The search for the least of several local minima, for one end condition or a family."""
