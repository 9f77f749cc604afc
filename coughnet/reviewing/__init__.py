"""Choose sounds for a person to listen to, and learn from the answers how good a count is."""
