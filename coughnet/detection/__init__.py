"""Gate, scan and count long recordings."""
