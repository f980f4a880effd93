"""From a law, data and options to arrays, and the search for their optima."""
