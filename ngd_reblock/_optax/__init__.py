"""The optax adapter."""
