"""The paper's method: the learner, its forms of sparsity, the gates' schedule, the inner loop and the outer loss."""
