"""What a model's unquantised codes achieve, beside two simpler things: its own linearisation, and PCA."""

import contextlib
import functools
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from mscn_fast.codec.levels import patches_on
from mscn_fast.codec.model import Model
from mscn_fast.codec.precision import full_precision
from mscn_fast.codec.tiles import put_patches, tiles_of
from mscn_fast.errors import InputError
from mscn_fast.evaluation.pca import Pca
from mscn_fast.meta.learner import Learner
from mscn_fast.meta.linearisation import Linearisation
from mscn_fast.signals import Modality, Signal
from mscn_fast.signals.batches import task_of

Approximation = Callable[[Tensor, Tensor], Tensor]  # coords [N, D] and targets [B, N, C] -> their approximation
Figures = dict[str, float]
_POINTS_AT_ONCE = 1 << 15


def _approximated(modality: Modality, item: Signal, approximate: Approximation) -> Signal:
    patch, values = modality.config.patch, (item := modality.standardised(item)).values
    if patch:
        unit, coords = (
            torch.empty(1, *item.grid, modality.outputs),
            modality.coordinates(modality.config.patch_grid, {}),
        )
        for tile in tiles_of(item.grid, patch):
            patches = approximate(coords, patches_on(modality, [(values, tile)], unit.device))
            put_patches(unit.numpy(), patch, tile, patches.numpy())
    else:
        coords = modality.coordinates(item.grid, item.side)
        unit = approximate(coords, modality.to_unit(values).flatten(1, -2)).unflatten(1, item.grid)
    return modality.restore(Signal(modality.from_unit(unit, values.dtype, values.shape[-1]), item.side))


def mean_figures(figures: Sequence[Figures]) -> Figures:
    """Over items. The largest error is the largest of all."""
    return {
        name: float((np.max if name == "max_error" else np.mean)([each[name] for each in figures]))
        for name in figures[0]
    }


def approximation_figures(modality: Modality, items: Sequence[Signal], approximate: Approximation) -> Figures:
    return mean_figures([modality.metrics(item, _approximated(modality, item, approximate)) for item in items])


def pca_figures(modality: Modality, items: Sequence[Signal], pca: Pca) -> Figures:
    """Raises InputError if an item is on another grid than the components."""
    with full_precision(torch.device("cpu")):
        return {"numbers": pca.basis.shape[1]} | approximation_figures(modality, items, pca.approximate)


def _by_network(learner: Learner, coords: Tensor, targets: Tensor) -> Tensor:
    adapted = learner.fit(task_of([coords], targets).to(learner.device))
    return learner.outputs(adapted, coords.to(learner.device)).cpu()


def _by_linearisation(learner: Learner) -> Approximation:
    latest: Linearisation | None = None

    def approximate(coords: Tensor, targets: Tensor) -> Tensor:
        nonlocal latest
        task = task_of([coords], targets).to(learner.device)
        present = task.coords.squeeze(0) if task.coords.ndim == 3 else task.coords
        if latest is None or not torch.equal(latest.coords, present):
            latest = Linearisation(learner, present)
        numbers = latest.fit(task.targets)[0]
        if task.coords.ndim == 2 and isinstance(latest.points, slice):
            parts = iter([(latest.origin, latest.regression.columns)])
        else:
            parts = map(latest.at, coords.to(learner.device).split(_POINTS_AT_ONCE))
        return torch.cat([origin + numbers @ jacobian.T for origin, jacobian in parts], 1).view(targets.shape).cpu()

    return approximate


def linearised_figures(model: Model, items: Sequence[Signal]) -> Figures:
    """With the network's Jacobian at zero as the decoder. Empty for scenes, and for forms without shifts."""
    has_no_count = model.config.has_patterns and not model.config.sparsity.budget
    if not (model.modality.is_on_grid and model.learner.config.form.gates_shifts) or has_no_count:
        return {}
    with full_precision(model.device):
        return approximation_figures(model.modality, items, _by_linearisation(model.learner))


def network_figures(model: Model, items: Sequence[Signal]) -> dict[str, Figures]:
    """For unquantised codes: through the network, and linearised. The difference is what the sines earn."""
    linearised, numbers = linearised_figures(model, items), {"numbers": model.space.size}
    if not linearised:
        return {}
    with full_precision(model.device):
        own = approximation_figures(model.modality, items, functools.partial(_by_network, model.learner))
    return {"model": numbers | own, "linearised": numbers | linearised}


def reference_figures(model: Model, items: Sequence[Signal], pca: Pca | None) -> dict[str, Figures]:
    """`network_figures`, and PCA's if the items are on its grid."""
    figures = network_figures(model, items)
    with contextlib.suppress(InputError):
        figures |= {"PCA": pca_figures(model.modality, items, pca)} if pca else {}
    return figures
