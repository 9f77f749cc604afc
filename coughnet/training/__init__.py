"""Fit models and run folds."""
