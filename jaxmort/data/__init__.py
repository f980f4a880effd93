"""Containers and readers. Nothing here imports JAX."""
