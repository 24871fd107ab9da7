"""Stated limits, well above real use. `vignettes/language.md` lists them for users."""

FORMULA_CHARACTERS = 20_000
NESTING = 40  # brackets, calls and powers inside one another
POWER = 64  # the size of a numeric exponent on anything but a number
EXPANDED_TERMS = 1_000  # terms of one equation, multiplied out
EXPRESSION_NODES = 20_000  # operations of one equation, with its shorthands written out
STATES = 100
PARAMETERS = 500
MESH_NUMBERS = 40_000_000  # mesh points × states × (states + parameters), in one fit
REPLICATES = 10_000_000
WORKBOOK_BYTES = 200_000_000  # an xlsx file, unpacked
