"""The iteration of the paper, on a fresh block at each step."""
