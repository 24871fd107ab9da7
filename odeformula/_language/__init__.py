"""Text to trees: the formula's syntax, with no knowledge of the data."""
