"""Life tables from observed data."""
