"""Solvers: a streaming iteration over fresh rows, and passes over held rows."""
