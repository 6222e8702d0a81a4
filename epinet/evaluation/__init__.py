"""Metrics, comparison, audit and report."""
