"""One adaptive, compiled solver, with forward sensitivities. `solve.py` is its interface."""
