"""The shifted solve over the rows of one batch."""
