"""Manifests, label files, corpus recipes, splits, augmentation, simulation and data modules."""
