"""Meshes in time, polynomials on them, and integrators of the stiff linear part."""
