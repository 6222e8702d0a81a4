"""Seizure times, from any kind of annotation."""
