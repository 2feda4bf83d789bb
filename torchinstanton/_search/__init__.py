"""Many solves of one model: the search for other minimisers, and continuation."""
