"""From data and options to labelled results."""
