"""A table's column of times: its meaning, its order and its spacing."""
