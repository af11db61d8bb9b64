"""The control loop: the protocol's state machine, when to tick, and the connection to the cloud."""
