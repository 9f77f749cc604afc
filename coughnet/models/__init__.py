"""One file per model, behind the contract in `base`."""
