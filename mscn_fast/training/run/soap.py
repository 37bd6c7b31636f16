"""SOAP (Vyas et al., 2024): Adam in the eigenbases of each matrix's gradient covariances.

Our networks have many small matrices, so a step's time goes into calls and not into arithmetic.
This one makes as few as it can. Its state has the names and layout of pytorch_optimizer's SOAP, which
wrote version 1 checkpoints.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from mscn_fast.core import internals
from mscn_fast.training.run.distributed import World

_MOMENTUM, _MEMORY, _EPSILON = 0.9, 0.97, 1e-12
_LONGEST_ROTATED_AXIS = 1024
_STEPS_A_BASIS = 10
_WORK_OF_CALLS = 200_000  # what a parameter costs however small it is, in the multiplications of one rotation


def _rotated(x: Tensor, bases: Sequence[Any], back: bool = False) -> Tensor:
    """An axis that is left alone has an empty list for its basis."""
    for axis, basis in enumerate(bases):
        if not isinstance(basis, Tensor):
            continue
        matrix = basis.T if back else basis
        if x.ndim == 2 and axis == 0:
            x = matrix.T @ x
        else:
            x = x @ matrix if axis == x.ndim - 1 else (x.movedim(axis, -1) @ matrix).movedim(-1, axis)
    return x


def _eigenvectors(covariance: Tensor) -> Tensor:
    """The largest first."""
    covariance = covariance.clone()
    covariance.diagonal().add_(1e-30)  # shut gates give rows of zeros, on which the solver may not converge
    try:
        return torch.linalg.eigh(covariance)[1].flip(1)
    except torch.linalg.LinAlgError:
        return torch.linalg.eigh(covariance.double())[1].flip(1).to(covariance.dtype)


def _add_to_covariances(state: dict[str, Any], gradient: Tensor) -> None:
    for axis, covariance in enumerate(state["GG"]):
        if isinstance(covariance, Tensor):
            rows = gradient.movedim(axis, 0).flatten(1)
            covariance.addmm_(rows, rows.T, beta=_MEMORY, alpha=1 - _MEMORY)


def _first_state(gradient: Tensor) -> dict[str, Any]:
    rotates = [gradient.ndim > 1 and length <= _LONGEST_ROTATED_AXIS for length in gradient.shape]
    state: dict[str, Any] = {"exp_avg": torch.zeros_like(gradient), "exp_avg_sq": torch.zeros_like(gradient)}
    state["GG"] = [gradient.new_zeros(n, n) if yes else [] for n, yes in zip(gradient.shape, rotates, strict=True)]
    _add_to_covariances(state, gradient)
    state["Q"] = [_eigenvectors(x).contiguous() if isinstance(x, Tensor) else [] for x in state["GG"]]
    return state


def _refresh_bases(state: dict[str, Any]) -> None:
    """One step of power iteration. The second moments follow their vectors into the new order."""
    for axis, (covariance, basis) in enumerate(zip(state["GG"], state["Q"], strict=True)):
        if isinstance(basis, Tensor):
            images = covariance @ basis
            order = (basis * images).sum(0).argsort(descending=True)
            state["exp_avg_sq"] = state["exp_avg_sq"].index_select(axis, order)
            state["Q"][axis] = torch.linalg.qr(images[:, order])[0].contiguous()  # as a checkpoint gives it back


def _owners(parameters: Sequence[Tensor], processes: int) -> list[int]:
    """A process for each parameter. The costliest go first, each to the process that has least to do."""
    costs = [_WORK_OF_CALLS + x.numel() * sum(n for n in x.shape if n <= _LONGEST_ROTATED_AXIS) for x in parameters]
    loads, owners = [0] * processes, [0] * len(costs)
    for index in sorted(range(len(costs)), key=costs.__getitem__, reverse=True):
        owners[index] = loads.index(min(loads))
        loads[owners[index]] += costs[index]
    return owners


class Soap(torch.optim.Optimizer):
    """The first step only finds the bases.

    The processes of a `world` have the same gradients. Each updates its own parameters and hands them to the others,
    so all of them must call `step` and `state_dict`.
    """

    def __init__(self, groups: list[dict[str, Any]], rate: float, world: World) -> None:
        super().__init__(groups, {"lr": rate, "step": 0})
        self.world, self._parameters = world, [x for group in self.param_groups for x in group["params"]]
        self._owners = dict(zip(self._parameters, _owners(self._parameters, world.size), strict=True))

    def _owns(self, parameter: Tensor) -> bool:
        return self.world.size == 1 or self._owners[parameter] == self.world.rank

    def state_dict(self) -> dict[str, Any]:
        whole = super().state_dict()
        own = {index: state for index, state in whole["state"].items() if self._owns(self._parameters[index])}
        return whole | {"state": {index: state for part in self.world.gathered(own) for index, state in part.items()}}

    @torch.no_grad()
    def step(self, closure: None = None) -> None:  # type: ignore[override]
        moving: list[tuple[Tensor, int, float]] = []  # each parameter, with its count of updates and its rate
        for group in self.param_groups:
            count, group["step"] = group["step"], group["step"] + 1
            for parameter in (x for x in group["params"] if x.grad is not None and self._owns(x)):
                if not self.state[parameter]:
                    self.state[parameter] = _first_state(parameter.grad)
                if count:
                    moving.append((parameter, count, group["lr"]))
        if moving:
            self._update(*map(list, zip(*moving, strict=True)))
        if self.world.size > 1:
            for parameter in self._parameters:
                if not self._owns(parameter):
                    parameter.zero_()
            self.world.all_reduce(self._parameters)

    def _update(self, parameters: list[Any], counts: list[Any], rates: list[Any]) -> None:
        states, gradients = [self.state[x] for x in parameters], [x.grad for x in parameters]
        means, squares, bases = ([state[name] for state in states] for name in ("exp_avg", "exp_avg_sq", "Q"))
        rotated = list(map(_rotated, gradients, bases))
        internals.lerp_each(means, gradients, 1 - _MOMENTUM)
        internals.lerp_each(squares, internals.products(rotated, rotated), 1 - _MEMORY)
        spreads = internals.roots(squares)
        internals.add_each(spreads, _EPSILON)
        steps = internals.quotients(list(map(_rotated, means, bases)), spreads)
        for parameter, state, step, count, rate in zip(parameters, states, steps, counts, rates, strict=True):
            unbiased = math.sqrt(1 - _MEMORY**count) / (1 - _MOMENTUM**count)
            parameter.sub_(_rotated(step, state["Q"], back=True), alpha=rate * unbiased)
            _add_to_covariances(state, parameter.grad)
            if count % _STEPS_A_BASIS == 0:
                _refresh_bases(state)
