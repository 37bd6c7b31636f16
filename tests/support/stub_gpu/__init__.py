"""A GPU that is not there: a driver that runs nothing, and tensors that only claim to be on it."""
