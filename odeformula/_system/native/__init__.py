"""A system's rates, with their derivatives, as machine code for the solver."""
