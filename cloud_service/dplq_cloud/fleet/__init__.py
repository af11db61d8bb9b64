"""A fleet's cloud, without I/O: who is there, the sum of their reports, whether to believe it, and the inputs."""
