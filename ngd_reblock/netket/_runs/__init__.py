"""Whole runs on a NetKet state."""
