"""Gaussian fluctuations around an instanton, and the prefactors that they give."""
