"""The plan, the stages and the clusters that run them."""
