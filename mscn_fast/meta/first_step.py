"""The first inner step starts from a code of zeros, so for patches it is one fixed matrix on their values."""

import weakref
from typing import NamedTuple

import torch
from torch import Tensor

from mscn_fast.meta.learner import Adapted, Learner
from mscn_fast.meta.methods.descent import adapt
from mscn_fast.signals import Task

_PROBE = 1024.0  # far above the rounding of the network's own outputs


class FirstStep(NamedTuple):
    to_code: tuple[Tensor, Tensor]  # a matrix and an offset
    to_shifts: tuple[Tensor, Tensor]
    background: Tensor | float


_known = weakref.WeakKeyDictionary[Learner, FirstStep]()


def _probed(learner: Learner, task: Task) -> FirstStep:
    size, middle = task.targets[0].numel(), learner.config.network.offset
    probes = torch.eye(size + 1, size, dtype=task.targets.dtype, device=learner.device) * _PROBE + middle
    objective = learner.objective(Task(task.coords, probes.view(size + 1, *task.targets.shape[1:])))
    codes, gate = adapt(learner, objective, 1, ema=learner.config.adaptation.ema)
    matrix = ((codes[:-1] - codes[-1]) / _PROBE).T.contiguous()
    units = torch.eye(learner.code_size, dtype=codes.dtype, device=learner.device)
    shifts = learner.slot_values(Adapted(units, gate)).T.contiguous()
    offset = codes[-1] - middle * matrix.sum(1)
    return FirstStep((matrix, offset), (shifts, shifts.new_zeros(len(shifts))), objective.background)


def first_step(learner: Learner, task: Task) -> FirstStep | None:
    """For a `task` of whole patches with a plain loss. None unless the learner is final, and has shared gates."""
    config = learner.config
    is_fixed = config.signal.patch and config.form.gates_shifts and not config.sparsity.per_signal
    if not is_fixed or learner.training or learner.siren.weights[0].requires_grad:
        return None
    if learner not in _known:
        _known[learner] = _probed(learner, task)
    return _known[learner]
