"""Arguments in, one library call, a short summary out."""
