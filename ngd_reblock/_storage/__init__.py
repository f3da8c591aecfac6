"""The checkpoint format, its leaves and its migrations."""
