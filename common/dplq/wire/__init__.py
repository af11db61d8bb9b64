"""The wire contract of proto/, what both ends need to speak it, and what a service process needs."""
