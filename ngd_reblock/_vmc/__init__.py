"""SR and its control, with no host."""
