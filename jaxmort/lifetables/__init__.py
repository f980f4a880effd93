"""Life tables, and the conversions between death rates and probabilities of dying."""
