"""Find the coughs in one recording of any length, and compare them with its labels."""
