"""The wire contract of proto/, and what both ends need to speak it."""
