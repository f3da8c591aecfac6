"""Blocks of rows: their Gram matrix, their two products, and the step built on those."""
