"""Files to Recordings; events files."""
