"""The CPU engine's forward pass on NumPy's arrays."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mscn_fast import _cpu
from mscn_fast.core.activations import Activation
from mscn_fast.core.arrays import ON_HOST, Either, beside, is_on_gpu
from mscn_fast.core.lazy import Tensor, torch
from mscn_fast.core.operands import FORWARD, Operands
from mscn_fast.ops.backends import cpu

Array = NDArray[Any]
_IDENTITY = Activation("leaky-relu", 1.0)


def _forward(operands: Operands[Any], omega0: float, activations: Sequence[Activation]) -> Array:
    values = [x if x is None else np.ascontiguousarray(x, np.float32) for x in operands.flat()]
    channels = len(operands.weights[-1] if operands.head is None else operands.head)
    result, nothing = np.empty((len(operands.shifts), len(operands.coords), channels), np.float32), [None] * len(values)
    each, kept = [(own.number, own.parameter) for own in activations], [(None, False)] * 3
    _cpu.run(
        cpu.build(), FORWARD, values, nothing, nothing, result, omega0, False, cpu.threads(), kept, False, each, False
    )
    return result


def siren(coords: Array, weights: Sequence[Array], biases: Sequence[Array], shifts: Array, omega0: float) -> Array:
    """As `ops.siren`, for shared coordinates and weights."""
    operands = Operands(coords, shifts, None, weights[-1], biases[-1], None, None, weights[:-1], biases[:-1])
    return _forward(operands, omega0, ())


def affine(rows: Either, matrix: Either, offset: Either) -> Either:
    """rows @ matrix.T + offset, without a gradient.

    NumPy's own product would start threads that compete with the engine's, and torch's is slower on some CPUs.
    """
    if isinstance(rows, Tensor):
        if is_on_gpu(rows) or not cpu.is_worthwhile(rows.device):
            return torch.addmm(offset, rows, matrix.T)
        return torch.from_numpy(affine(*(beside(x, ON_HOST) for x in (rows, matrix, offset))))
    operands = Operands(rows, np.zeros((1, len(matrix))), None, None, None, None, None, [matrix], [offset])
    return np.asarray(_forward(operands, 1.0, [_IDENTITY])[0])
