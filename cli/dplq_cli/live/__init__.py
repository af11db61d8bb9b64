"""The live page of `run`, `agent` and `status`. Nothing here is imported without --web."""
