"""The state file, and set points on their way in."""
