"""Solving the system, and linearising it along a mesh."""
