"""Files and in-memory tables to one DataFrame."""
