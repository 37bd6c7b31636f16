"""A learner's first-order model at a code of zeros: outputs = origin + J code."""

import torch
from torch import Tensor

from mscn_fast.meta.learner import Learner
from mscn_fast.meta.objective import Surface
from mscn_fast.meta.regression import Regression, Solver
from mscn_fast.ops.network import jacobian_formulas, jacobians

_MOST_JACOBIAN_FLOATS = 1 << 24
_ROWS_AT_ONCE = 1 << 13
_SURFACE_STEPS = 24


def open_slots(learner: Learner) -> Tensor:
    """The slots that a signal may use, in order. With gates of its own, that is all of them."""
    gate = None if learner.config.has_patterns else learner.slot_gates()
    return torch.arange(learner.slots, device=learner.device) if gate is None else gate.nonzero().flatten()


def linearise(learner: Learner, coords: Tensor, slots: Tensor) -> tuple[Tensor, Tensor]:
    """At coords [N, D] and a code of zeros: the outputs [N * C], and the Jacobian [N * C, slots] by those slots."""
    siren = learner.siren
    weights, biases = list(siren.weights), list(siren.biases)
    if learner.config.adapts_weights:
        sines, jacobian = jacobian_formulas.by_weights(weights, biases, siren.omega0, coords, slots)
    else:
        sines, jacobian = jacobians.by_shifts(weights, biases, siren.omega0, coords, slots, learner.backend)
    if learner.mean_head is not None:
        origin = sines @ learner.mean_head.T
    else:
        origin = torch.addmm(biases[-1], sines, weights[-1].T) * (not learner.is_centred)
    return origin.flatten() + learner.config.network.offset, jacobian


def by_code(learner: Learner, jacobian: Tensor, slots: Tensor) -> Tensor:
    """From the Jacobian by the shifts to that by the K numbers of a code: the latents, or the open slots."""
    gate = None if learner.config.has_patterns else learner.slot_gates()
    if learner.latent_map is None:
        return jacobian if gate is None or bool((gate[slots] == 1).all()) else jacobian * gate[slots]
    latent_map = learner.latent_map if gate is None else (learner.latent_map * gate[:, None])[slots]
    return jacobian @ latent_map


class Linearisation:
    """At coords [N, D], or at a fixed sample of them where the Jacobian would be too large."""

    @torch.no_grad()
    def __init__(self, learner: Learner, coords: Tensor) -> None:
        self.learner, self.coords, self.slots = learner, coords, open_slots(learner)
        channels = len(learner.siren.biases[-1]) // learner.config.block_points
        size = learner.config.adaptation.latents or len(self.slots)
        most = max(_MOST_JACOBIAN_FLOATS // size, 4 * size) // channels
        self.points: Tensor | slice = slice(None)
        if len(coords) > most:
            self.points = torch.randperm(len(coords), generator=torch.Generator().manual_seed(0))[:most].to(
                coords.device
            )
        parts = [self.at(part) for part in coords[self.points].split(max(1, _ROWS_AT_ONCE // channels))]
        self.origin, jacobian = (torch.cat(each) for each in zip(*parts, strict=True))
        self.regression = Regression(jacobian, learner.config.ridge, learner.config.adapts_weights)

    def at(self, coords: Tensor) -> tuple[Tensor, Tensor]:
        """The origin [N * C] and the Jacobian [N * C, K] at any coords [N, D]; with blocks, at a whole patch."""
        blocks = self.learner.blocks
        origin, jacobian = linearise(self.learner, coords if blocks is None else blocks.coords, self.slots)
        if blocks is not None:
            origin, jacobian = blocks.rows_by_pixel(origin), blocks.rows_by_pixel(jacobian)
        return origin, by_code(self.learner, jacobian, self.slots)

    @torch.no_grad()
    def fit(self, targets: Tensor) -> tuple[Tensor, Tensor | None, Solver]:
        """For targets [B, N, C]: the best numbers [B, K], the slots that each signal chose, and the solver."""
        targets, config = targets[:, self.points].flatten(1), self.learner.config
        changes = targets - self.origin
        correlations = changes @ self.regression.columns
        chosen = self.regression.choose(correlations, config.sparsity.budget) if config.has_patterns else None
        solve = self.regression.solver(chosen)
        numbers = solve(correlations)
        if self.learner.surface is not None:
            numbers = self._fit_surface(numbers, targets, solve, self.learner.surface)
        return numbers, chosen, solve

    def _fit_surface(self, projected: Tensor, targets: Tensor, solve: Solver, surface: Surface) -> Tensor:
        """Each step is a regression on the nearest values that have no shortfall, with momentum."""
        jacobian = self.regression.columns
        low, high = (bound - self.origin for bound in surface.bounds(targets))
        numbers = ahead = projected
        for step in range(_SURFACE_STEPS):
            nearest = (ahead @ jacobian.T).clamp_(low, high)
            before, numbers = numbers, projected.lerp(solve(nearest @ jacobian), surface.weight)
            ahead = numbers + step / (step + 3) * (numbers - before)
        return numbers
