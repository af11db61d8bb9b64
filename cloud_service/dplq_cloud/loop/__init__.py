"""The control loop: admitting sites, timing each round, and going on without a late or faulty site."""
