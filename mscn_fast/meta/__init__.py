"""Meta-learning: the learner, its inner loops, the trainer, baselines and presets."""
