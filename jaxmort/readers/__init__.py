"""From files and DataFrames to the containers of `data`. Nothing here imports JAX."""
