"""Sine networks with gated shifts."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from mscn_fast import ops
from mscn_fast.nn.gates import HardConcreteGates
from mscn_fast.ops.network.functional import sine_layers
from mscn_fast.ops.network.jacobian_formulas import by_layers

# The most floats that a shortcut for shared coordinates may hold, so that memory stays bounded.
_SHARED_FLOATS = 1 << 22


class Network(NamedTuple):
    """A batch of signals' networks: the operators' arguments, bound together. Its methods raise what `ops.siren` does.

    Args:
        weights, biases, shifts, omega0, backend, precision: As for `ops.siren`.
        first_open: The shifts below this layer are exact zeros, so signals can share those layers.
    """

    weights: Sequence[Tensor]
    biases: Sequence[Tensor]
    shifts: Tensor  # [B, L, W]
    omega0: float
    first_open: int = 0  # shifts below this layer are exact zeros
    backend: str = "auto"
    precision: str | None = None

    def _options(self) -> dict[str, Any]:
        return {"backend": self.backend, "precision": self.precision}

    def _upper(self, coords: Tensor) -> tuple[Tensor, tuple[Any, ...]]:
        """Layers below the lowest open gate are the same for every signal, so they run once."""
        signals, _, width = self.shifts.shape
        shared = coords.ndim == 2 and self.weights[0].ndim == 2 and signals > 1
        copies = signals if torch.is_grad_enabled() and self.weights[0].requires_grad else 1  # of the gradient
        skipped = self.first_open if shared and len(coords) * width * copies <= _SHARED_FLOATS else 0
        if skipped:
            lower = self.weights[:skipped], self.biases[:skipped], self.shifts.new_zeros(1, skipped, width)
            coords = sine_layers(coords, *lower, self.omega0, **self._options())[0]
        return coords, (self.weights[skipped:], self.biases[skipped:], self.shifts[:, skipped:], self.omega0)

    def outputs(self, coords: Tensor) -> Tensor:
        """[B, N, C] at `coords` [N, D] or [B, N, D]."""
        inputs, rest = self._upper(coords)
        return ops.siren(inputs, *rest, **self._options())

    def mse(self, coords: Tensor, targets: Tensor) -> Tensor:
        """Each signal's mean squared error [B] at `coords`, against `targets` [B, N, C]."""
        inputs, rest = self._upper(coords)
        return ops.siren_mse(inputs, targets, *rest, **self._options())

    def mse_grad(self, coords: Tensor, targets: Tensor) -> Tensor:
        """The gradient [B, L, W] of `mse(coords, targets)` by the shifts. Below `first_open` it may be zero."""
        inputs, rest = self._upper(coords)
        gradient = ops.siren_mse_grad(inputs, targets, *rest, **self._options())
        skipped = self.shifts.shape[1] - gradient.shape[1]
        return nn.functional.pad(gradient, (0, 0, skipped, 0)) if skipped else gradient

    def linearised(self, coords: Tensor) -> tuple[Tensor, list[Tensor]]:
        """The outputs [N * C] at `coords` and zero shifts, and their Jacobian [N * C, W] by each layer's shifts."""
        inputs, blocks = by_layers(self.weights, self.biases, self.omega0, coords)
        outputs = nn.functional.linear(inputs[-1], self.weights[-1], self.biases[-1])
        return outputs.flatten(), [block.flatten(0, 1) for block in blocks]

    def mse_grad_at_zero(self, coords: Tensor, targets: Tensor) -> Tensor:
        """`mse_grad(coords, targets)` where every shift is zero. On the CPU all signals then share one Jacobian."""
        return self._replace(shifts=torch.zeros_like(self.shifts)).mse_grad(coords, targets)


def uniform_parameter(bound: float, shape: Sequence[int], generator: torch.Generator | None) -> nn.Parameter:
    return nn.Parameter(torch.empty(tuple(shape)).uniform_(-bound, bound, generator=generator))


class GatedSiren(nn.Module):
    """Layers of sin(omega0 (W x + b + gate * modulation)), and a linear one.

    Args:
        inputs, outputs: The numbers of coordinates D and of channels C.
        width, depth: The units W of a sine layer, and the number L of such layers.
        omega0: The factor inside each sine.
        init: "siren" is that of Sitzmann et al. "compact" suits narrow networks with omega0 = 1.
        frequency: With "compact", the first layer starts with frequencies up to this.
        gates: Their number: by default one a unit, and 0 for none.
        log_alpha: Where the gates start; see `HardConcreteGates`.
        generator: Draws the first weights.

    Raises:
        ValueError: `init` is unknown.
    """

    def __init__(
        self,
        inputs: int,
        outputs: int,
        width: int,
        depth: int,
        omega0: float = 30.0,
        *,
        init: str = "siren",
        frequency: float = 12.0,
        gates: int | None = None,
        log_alpha: float = 0.1,
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__()
        self.omega0, self.width, self.depth = omega0, width, depth
        if init == "siren":
            weight_bounds = [1 / inputs] + [math.sqrt(6 / width) / omega0] * depth
            bias_bounds = weight_bounds
        elif init == "compact":
            weight_bounds = (
                [frequency / omega0] + [math.sqrt(3 / width) / omega0] * (depth - 1) + [math.sqrt(6 / width) / 5]
            )
            bias_bounds = [3 / omega0] + [1 / omega0] * (depth - 1) + [0.0]
        else:
            raise ValueError(f'init must be "siren" or "compact", not {init!r}')
        sizes = [inputs] + [width] * depth + [outputs]
        self.weights, self.biases = nn.ParameterList(), nn.ParameterList()
        for layer in range(depth + 1):
            self.weights.append(uniform_parameter(weight_bounds[layer], (sizes[layer + 1], sizes[layer]), generator))
            self.biases.append(uniform_parameter(bias_bounds[layer], (sizes[layer + 1],), generator))
        count = depth * width if gates is None else gates
        self.gates = HardConcreteGates(count, log_alpha) if count else None

    def flat_weights(self) -> Tensor:
        """Every weight, layer by layer, and then every bias, as one vector."""
        return torch.cat([tensor.flatten() for tensor in (*self.weights, *self.biases)])

    def network(self, shifts: Tensor) -> Network:
        """This network with `shifts` [B, L, W] or [B, L * W], which are not gated again."""
        return Network(list(self.weights), list(self.biases), shifts.reshape(-1, self.depth, self.width), self.omega0)

    def forward(self, coords: Tensor, modulations: Tensor) -> Tensor:
        """[B, N, C], from `coords` [N, D] or [B, N, D] and `modulations` [B, L, W]."""
        flat = modulations.flatten(1)
        return self.network(flat if self.gates is None else flat * self.gates()).outputs(coords)
