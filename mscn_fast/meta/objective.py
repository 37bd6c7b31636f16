"""A signal's loss: its mean squared error, and for shapes a term for their surface."""

from typing import NamedTuple

import torch
from torch import Tensor

from mscn_fast.config import Config
from mscn_fast.nn import Network
from mscn_fast.signals import Task

_FADE = 0.2  # of the margin


class Surface(NamedTuple):
    """A shape is where the values pass a `level`. Further than `margin` on the right side of it, any value will do.

    The loss gives the share `weight` to the squared shortfall from there, and the rest to the squared error.
    """

    level: float  # in unit values, as is the margin
    margin: float
    weight: float

    @classmethod
    def of(cls, config: Config) -> "Surface | None":
        if not config.adaptation.surface_weight:
            return None
        low, high = config.signal.value_range or (0.0, 1.0)
        level = (config.signal.surface - low) / (high - low)
        return cls(level, config.adaptation.surface_margin, config.adaptation.surface_weight)

    def bounds(self, targets: Tensor) -> tuple[Tensor, Tensor]:
        """The lowest and the highest prediction of each target that has no shortfall."""
        nearest, is_above = targets.clamp(self.level - self.margin, self.level + self.margin), targets > self.level
        return nearest.masked_fill(~is_above, -float("inf")), nearest.masked_fill(is_above, float("inf"))

    def errors(self, predictions: Tensor, targets: Tensor) -> Tensor:
        shortfall = predictions - predictions.detach().clamp(*self.bounds(targets))
        return (predictions - targets).square().lerp(shortfall.square(), self.weight)

    def slopes(self, predictions: Tensor, targets: Tensor) -> Tensor:
        """Of half the `errors`."""
        return (predictions - targets).lerp(predictions - predictions.clamp(*self.bounds(targets)), self.weight)

    def rarity(self, targets: Tensor) -> Tensor:
        """For each target, how many times the other side of the level outnumbers its own; at least 1."""
        is_above = targets > self.level
        above = is_above.sum((1, 2), keepdim=True)
        own = torch.where(is_above, above, targets[0].numel() - above)
        return (targets[0].numel() / own - 1).clamp_min(1).to(targets.dtype)

    def slack(self, predictions: Tensor, targets: Tensor) -> Tensor:
        """How far each prediction is from a shortfall; below zero, it has one."""
        beyond = predictions - targets.clamp(self.level - self.margin, self.level + self.margin)
        return torch.where(targets > self.level, beyond, -beyond)

    def curvature(self, predictions: Tensor, targets: Tensor) -> Tensor:
        """The loss's by each prediction, as a share of a squared error's. It fades in before a shortfall begins."""
        slack = self.slack(predictions, targets).clamp_min(0)
        return 1 - self.weight * (slack / (_FADE * self.margin + 1e-12)).clamp_max(1)


class Objective:
    """A task with the background worked out once, for all inner steps. A shape's targets may have `weights`."""

    def __init__(
        self, task: Task, background: Tensor | float, surface: Surface | None, weights: Tensor | float = 1.0
    ) -> None:
        self.task, self.coords, self.background, self.surface = task, task.coords, background, surface
        self.weights = weights
        self.is_plain = task.readout is None and surface is None  # then the fused loss serves
        self.targets = task.targets - background if self.is_plain else task.targets

    def loss(self, network: Network) -> Tensor:
        if self.is_plain:
            return network.mse(self.coords, self.targets)
        return self.loss_of(network.outputs(self.coords) + self.background)

    def predictions(self, outputs: Tensor) -> Tensor:
        return self.task.readout(outputs) if self.task.readout else outputs

    def loss_of(self, outputs: Tensor) -> Tensor:
        """[B], for outputs [B, N, C] that include the background."""
        predictions = self.predictions(outputs)
        if self.surface is not None:
            return (self.surface.errors(predictions, self.task.targets) * self.weights).mean((1, 2))
        return (predictions - self.task.targets).square().mean((1, 2))
