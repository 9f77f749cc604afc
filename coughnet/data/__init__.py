"""What feeds a Trainer: data modules, splits, augmentation and cached features."""
