"""LightningModules from raw windows to class probabilities."""
