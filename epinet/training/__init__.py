"""Cross-validation, run folders and searches."""
