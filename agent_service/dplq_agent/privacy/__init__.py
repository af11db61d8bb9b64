"""The trusted core: where noise is added, what has been released, and the audit of both."""
