"""Random trajectories: plain ones, and those that importance sampling steers to an event."""
