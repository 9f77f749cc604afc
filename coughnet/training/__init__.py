"""Fit, cross-validate, fine-tune and run folds."""
