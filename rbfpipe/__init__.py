"""Grid scattered data with partition-of-unity radial basis functions."""
