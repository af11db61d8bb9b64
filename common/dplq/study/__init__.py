"""What a scenario costs and guarantees: exactly, by the paper's theorems, and by simulation."""
