"""From a data set to a model file: the stages, and the loop, data and checkpoints that they share."""
