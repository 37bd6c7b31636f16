"""The stages of training, in their order: warm_start and meta for the learner, and then those in tables."""
