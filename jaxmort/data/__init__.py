"""Containers, and NumPy arithmetic on them. Nothing here imports JAX."""
