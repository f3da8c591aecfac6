"""The Gauss-Newton step as an optax transform, and its control."""
