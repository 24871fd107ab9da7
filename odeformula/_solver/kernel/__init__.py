"""The solver's inner loops, which numba compiles once for all models. `entry.py` runs them."""
