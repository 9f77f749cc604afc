"""The neural networks, a file for each."""
