"""Everything that dplq reads from disk or writes to it."""
