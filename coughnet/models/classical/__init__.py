"""What the classical models are built from."""
