"""Adapt a model to one patient, compare the options, and give the verdict."""
