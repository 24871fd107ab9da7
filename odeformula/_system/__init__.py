"""Trees to one symbolic system, its corrections and its compiled functions."""
