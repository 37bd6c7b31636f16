"""How the gates move during training: a fixed penalty, an exact budget, or pruning."""

import math

import torch
from torch import Tensor, nn

from mscn_fast.meta.learner import Learner
from mscn_fast.meta.pruning import prune
from mscn_fast.nn.gates import LOG_ALPHA_LIMIT, top_k_mask

# The rate of a slot that hardly matters grows without end. Once the slot matters again, the inner loop overshoots
# by so much that its gradient is noise, and training does not recover.
MOST_RATE_FACTOR = 3000.0


def _candidates(learner: Learner) -> Tensor | None:
    """The weights that a linear start chooses among: a random few of the last sine layer, and then of the others.

    A regression on every weight would be too large, and that layer's columns cost least.
    """
    config = learner.config
    if not (config.adapts_weights and learner.method.is_linear and config.sparsity.budget):
        return None
    order = torch.randperm(learner.slots, generator=torch.Generator().manual_seed(config.training.seed))
    preferred = learner.form.by_layer(torch.arange(learner.slots))[f"weights {config.network.depth - 1}"]
    order = order[torch.isin(order, preferred, invert=True).byte().argsort(stable=True)]
    return order[: round(config.sparsity.candidates * config.sparsity.budget)]


class GateSchedule(nn.Module):
    """With a budget, lambda is solved at every step and not tuned.

    A gate opens while the loss that it saves, per unit of P(open), is above lambda. So lambda is
    set to the K-th largest of those savings, with K falling to the budget. At `freeze_at` the best
    gates are fixed, and the rest of training adapts the weights to them.
    """

    saving: Tensor
    settled: Tensor

    def __init__(self, learner: Learner) -> None:
        super().__init__()
        self.learner, self.config = learner, learner.config.sparsity
        count = 0 if learner.gates is None else len(learner.gates)
        self.register_buffer("saving", torch.zeros(count, device=learner.device))
        self.register_buffer("settled", torch.tensor(False))
        self._candidates = _candidates(learner)

    def _count(self, progress: float, begin: float, end: float) -> int:
        """How many gates may be open: all of them before `begin`, the budget after `end`, shares of `freeze_at`."""
        share = min(max((progress / self.config.freeze_at - begin) / (end - begin), 0.0), 1.0)
        first = len(self.saving) if self._candidates is None else len(self._candidates)
        return round(first * float((self.config.budget / first) ** share))

    @torch.no_grad()
    def before_step(self, progress: float) -> None:
        gates, method = self.learner.gates, self.config.method
        if gates is None or (gates.frozen and self.settled):
            return
        settling = bool(self.settled) or progress >= self.config.freeze_at
        if method == "l0":
            if settling and self.config.per_signal:
                gates.frozen = True  # no noise from here on; log_alpha remains each signal's starting point
            elif settling:
                count = self.config.budget or max(1, int(gates.is_open().sum()))
                order = self.saving.argsort(descending=True, stable=True)  # decides among gates at the clamp
                keep = torch.empty_like(order, dtype=torch.bool)
                keep[order] = top_k_mask(gates.log_alpha[order], count)
                gates.freeze_(keep)
        else:
            keep = gates.is_open()
            if method in ("magnitude", "random"):
                scores = self.learner.siren.flat_weights().abs()
                if method == "random":
                    generator = torch.Generator().manual_seed(self.learner.config.training.seed)
                    scores = torch.rand(len(keep), generator=generator).to(keep.device)
                count = self.config.budget if settling else self._count(progress, 0.25, 1.0)
                keep = prune(scores, keep, count, self.learner.form.sizes)
            gates.log_alpha.fill_(LOG_ALPHA_LIMIT)
            gates.freeze_(keep)
        if settling:
            self.settled.fill_(True)
            self.learner.skip_shut_layers()

    @torch.no_grad()
    def shut_weakest(self, progress: float, slots: Tensor | None = None, saving: Tensor | None = None) -> None:
        """For a stage that samples no gates, because it knows the loss that each of the open `slots` saves."""
        gates = self.learner.gates
        if gates is None:
            return
        if slots is not None and saving is not None:
            self.saving[slots] = self.saving[slots].lerp(saving, 0.3)
        keep = gates.is_open()
        scores, settling = torch.where(keep, self.saving, -1), progress >= self.config.freeze_at
        if self.config.budget and not self.config.per_signal:
            keep = keep & top_k_mask(scores, self._count(progress, 0.0, 0.6))
        elif saving is not None and not settling:
            # A few at a time: of two gates that can stand in for each other, neither seems to save anything.
            spared = top_k_mask(scores, max(1, int(0.97 * int(keep.sum()))))
            keep = keep & (spared | (scores >= self.config.penalty / len(gates)))
        gates.log_alpha.fill_(LOG_ALPHA_LIMIT)
        gates.freeze_(keep)
        self.settled.fill_(settling)

    @torch.no_grad()
    def open_all(self) -> None:
        """All that may be chosen."""
        if (gates := self.learner.gates) is not None:
            gates.log_alpha.fill_(LOG_ALPHA_LIMIT)
            if self._candidates is not None:
                gates.freeze_(
                    torch.zeros_like(gates.is_open()).index_fill_(0, self._candidates.to(self.learner.device), True)
                )

    @torch.no_grad()
    def after_gradient(self, progress: float) -> None:
        """Adds the L0 term's gradient: lambda times the mean of P(open)."""
        gates = self.learner.gates
        if gates is None or gates.log_alpha.grad is None:
            return
        probability = gates.open_probability()
        slope = probability * (1 - probability)
        price: Tensor | float = self.config.penalty / len(gates)
        if self.config.budget:
            self.saving.lerp_(-gates.log_alpha.grad / slope, 0.05)
            shut = len(gates) - self._count(progress, 0.0, 0.6)
            price = self.saving.kthvalue(shut).values if shut else 0.0
        gates.log_alpha.grad += price * slope

    @torch.no_grad()
    def after_step(self) -> None:
        learner = self.learner
        if learner.gates is not None:
            learner.gates.clamp_()
        if learner.rate is not None and learner.config.adaptation.meta_sgd == "clamped":
            learner.rate.clamp_(*learner.config.adaptation.rate_range)
        elif learner.rate is not None:
            learner.rate.clamp_(max=math.log(MOST_RATE_FACTOR))
