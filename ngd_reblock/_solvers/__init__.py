"""The shifted least-squares solve over the rows of one batch, with one file for each solver."""
