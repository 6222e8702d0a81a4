"""Saved models: predict, detect, export."""
