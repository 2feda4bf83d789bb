"""Calling users' functions, and refusing those that would give a wrong answer."""
