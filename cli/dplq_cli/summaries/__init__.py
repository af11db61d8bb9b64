"""Each result as tables and sentences, for the terminal and the report alike."""
