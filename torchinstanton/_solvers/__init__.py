"""The solvers. They know no model, and all have the interface in `method`."""
