"""Mend what recorders and converters get wrong, so that the audio keeps its true times."""
