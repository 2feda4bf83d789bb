"""Rates of transitions between attractors."""
