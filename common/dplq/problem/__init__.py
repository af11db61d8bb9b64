"""What a user states: models, privacy, agents, weights and sites."""
