"""Data sets, windows and splits."""
