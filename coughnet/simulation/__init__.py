"""Annotated soundscapes, from recorded or synthesised sounds."""
