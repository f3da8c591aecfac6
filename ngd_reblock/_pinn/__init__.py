"""Whole PINN runs, and the optax step under them."""
