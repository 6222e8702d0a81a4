"""Seizure times, from any kind of annotation."""

from epinet.io.annotations.finder import SeizureFinder, seizures_of

__all__ = ["SeizureFinder", "seizures_of"]
