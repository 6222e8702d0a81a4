"""Pure functions over the last axis of a tensor."""
