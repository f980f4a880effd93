"""From functions written in `jax.numpy` to things that run: NumPy programs for small jobs, XLA's for large ones."""
