"""Binary file formats, each read into a Recording."""
