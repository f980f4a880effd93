"""What users call to fit, compare and simulate."""
