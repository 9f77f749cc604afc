"""Errors, settings and safe file writing: what every other folder needs."""
