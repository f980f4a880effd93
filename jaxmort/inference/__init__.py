"""What follows from an optimum: quantities, covariances, profiles and replicates."""
