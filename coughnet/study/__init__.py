"""Keep what was found in each recording and what people corrected, and derive the nights."""
