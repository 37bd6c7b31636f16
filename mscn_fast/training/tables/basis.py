"""The basis that codes are quantised in: equal error in every direction, and few large coefficients."""

import math

import torch
from torch import Tensor

from mscn_fast.codec.codes import Codes
from mscn_fast.codec.space import CodeSpace
from mscn_fast.config import CodingConfig
from mscn_fast.meta.stages import PROBES, Step
from mscn_fast.signals import Task
from mscn_fast.training.data.batches import Dataset
from mscn_fast.training.run.loop import Run

BASIS = "basis"
_MOST_PROBES = 8
_BATCH = 8192


def gauss_newton_matrix(space: CodeSpace, data: Dataset, numbers: Tensor, run: Run) -> Tensor:
    """The mean J^T J of a signal's values by its code: the method's own, or else from central differences."""
    learner, values = space.learner, data.values_a_code
    if (known := learner.method.gauss_newton_matrix(learner, data, run)) is not None:
        return known
    nudges = numbers.std(0, correction=0).clamp_min(1e-3 * float(numbers.abs().mean()) + 1e-12) / 2

    def outputs(task: Task, codes: Tensor) -> Tensor:
        coords = task.coords.squeeze(0) if task.coords.ndim == 3 else task.coords
        raw = learner.outputs(space.unpack(Codes(codes)), coords)
        return (task.readout(raw) if task.readout else raw).flatten(1).cpu().double()

    def probe(step: Step) -> Tensor:
        index = step.seed[-1]
        task = data.draw(run.step_for(PROBES), range(index, index + 1))[0].to(learner.device)
        code = numbers[index * len(numbers) // _MOST_PROBES]
        rows = [outputs(task, code + part) - outputs(task, code - part) for part in nudges.diag().split(32)]
        jacobian = torch.cat(rows) / (2 * nudges[:, None])
        return jacobian @ jacobian.T * (values / jacobian.shape[1])

    return torch.stack(run.collect(PROBES, _MOST_PROBES, 1, probe, scales=False)).mean(0)


def sparse_rotation(samples: Tensor, step_size: float, steps: int, run: Run, name: str = BASIS) -> Tensor:
    """Minimises sum log(y^2 + (0.4 step)^2), a stand-in for bits, by Newton steps in each plane of two axes.

    Principal components mix edges of equal variance and different direction. This separates them.
    """
    rotation, velocity = torch.eye(samples.shape[1]), torch.zeros(samples.shape[1], samples.shape[1])

    def turn(step: Step) -> None:
        y = samples[step.random().integers(len(samples), size=min(_BATCH, len(samples)))] @ rotation
        inverse = 1 / (y.square() + (0.4 * step_size) ** 2)
        slope, bend = y.T @ (y * inverse) / len(y), y.square().T @ inverse / len(y)
        curvature = (bend + bend.T - slope.diag()[:, None] - slope.diag()).clamp_min(0.02)
        velocity.mul_(0.8).add_((slope - slope.T) / curvature)
        rotation.copy_(rotation @ torch.linalg.matrix_exp(-0.8 * min(1.0, 2 * (1 - step.progress)) * velocity))

    run.collect(name, steps, 0, turn)
    return rotation


def fit_basis(numbers: Tensor, gauss_newton: Tensor, config: CodingConfig, run: Run) -> dict[str, Tensor]:
    """numbers [items, K] -> `mean` and `synthesis`: code = mean + synthesis @ coefficients, likeliest first."""
    gains, axes = torch.linalg.eigh(gauss_newton)
    roots = gains.clamp_min(1e-6 * float(gains[-1]) + 1e-20).sqrt()
    mean = numbers.mean(0)
    whitened = (numbers - mean) @ (axes * roots).float()
    basis = torch.linalg.eigh((whitened.T @ whitened).double())[1].flip(1).float()
    typical = math.sqrt(math.prod(config.step_range))
    # A rotation has K^2 / 2 free numbers, and would learn a small data set by heart.
    enough = len(numbers) >= 16 * numbers.shape[1]
    basis = basis @ sparse_rotation(whitened @ basis, typical, config.basis_steps * enough, run)
    order = (
        ((whitened[:: 1 + len(whitened) // 100_000] @ basis / typical).square() + 1)
        .log()
        .mean(0)
        .argsort(descending=True)
    )
    synthesis = (axes / roots).float() @ basis[:, order]
    # Half precision keeps the model small. The encoder inverts the rounded matrix, so nothing is lost.
    narrow = roots[-1] < 30 * roots[0] and 1e-2 < synthesis.abs().max() < 1e3
    return {"mean": mean, "synthesis": synthesis.half() if narrow else synthesis}
