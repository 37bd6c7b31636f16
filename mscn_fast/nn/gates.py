"""Hard-concrete gates (Louizos et al., 2018): a differentiable count of non-zeros."""

import math

import torch
from torch import Tensor, nn

BETA, GAMMA, ZETA = 2 / 3, -0.1, 1.1
LOG_ALPHA_LIMIT = math.log(100)


def _stretched(logit: Tensor) -> Tensor:
    return (logit.sigmoid() * (ZETA - GAMMA) + GAMMA).clamp(0, 1)


def top_k_mask(scores: Tensor, count: int) -> Tensor:
    """True at exactly `count` places along the last axis. Of equal scores, the earlier wins."""
    order = scores.argsort(dim=-1, descending=True, stable=True)
    return torch.zeros_like(scores, dtype=torch.bool).scatter_(-1, order[..., :count], True)


class HardConcreteGates(nn.Module):
    """Gates that are random while training, and fixed in evaluation mode or once `frozen`.

    Args:
        count: Their number.
        log_alpha: Each one's start. At 0 a gate is half open; below -2.4 it is shut at test time.
    """

    def __init__(self, count: int, log_alpha: float = 0.1) -> None:
        super().__init__()
        self.log_alpha = nn.Parameter(torch.full((count,), float(log_alpha)))
        self.frozen = False

    def __len__(self) -> int:
        return len(self.log_alpha)

    @property
    def stochastic(self) -> bool:
        return self.training and not self.frozen

    def forward(self, noise: Tensor | None = None, log_alpha: Tensor | None = None) -> Tensor:
        """Gates [count] in [0, 1]. `noise` [count] is uniform in (0, 1); `log_alpha` stands in for the module's own."""
        if log_alpha is None:
            log_alpha = self.log_alpha.detach() if self.frozen else self.log_alpha
        if not self.stochastic:
            return _stretched(log_alpha)
        noise = torch.rand_like(self.log_alpha) if noise is None else noise
        return _stretched((noise.logit(1e-6) + log_alpha) / BETA)

    def open_probability(self) -> Tensor:
        """[count]: the chance that a gate is not zero while training, which the L0 penalty sums."""
        return (self.log_alpha - BETA * math.log(-GAMMA / ZETA)).sigmoid()

    def is_open(self) -> Tensor:
        """The test-time gates that are not zero. Budgets count these: a shut gate's probability is still 0.047."""
        return _stretched(self.log_alpha.detach()) > 0

    @torch.no_grad()
    def clamp_(self) -> None:
        """Keeps `log_alpha` within log 100 of zero, so that every gate can still move."""
        self.log_alpha.clamp_(-LOG_ALPHA_LIMIT, LOG_ALPHA_LIMIT)

    @torch.no_grad()
    def freeze_(self, keep: Tensor) -> None:
        """Shuts every gate outside the mask `keep` [count], and holds those inside at least half open."""
        self.log_alpha.copy_(torch.where(keep, self.log_alpha.clamp_min(0), -LOG_ALPHA_LIMIT))
        self.frozen = True
