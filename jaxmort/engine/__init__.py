"""The solver and everything that feeds it arrays. Nothing here knows pandas or a law by name."""
