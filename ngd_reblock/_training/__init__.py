"""Whole training runs, and what judges them."""
