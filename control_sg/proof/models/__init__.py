"""The systems that a certificate can be about, and what is derived from their numbers."""
