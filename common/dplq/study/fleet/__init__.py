"""What a fleet achieves: by simulation, and for other sizes and durations."""
