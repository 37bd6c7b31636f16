"""The stages of a run, and each one's share of its minutes."""

import math
import time
from collections.abc import Callable

import torch

from mscn_fast.config import Config
from mscn_fast.evaluation.pca import SPARE_COMPONENTS
from mscn_fast.meta.learner import Adapted, Learner, method_of
from mscn_fast.meta.sampling import FITTED_POINTS
from mscn_fast.meta.stages import CODES, HELD_OUT, PROBES
from mscn_fast.signals import Modality
from mscn_fast.training.data.batches import Dataset
from mscn_fast.training.report.held_out import PCA, PCA_AGAIN, has_pca
from mscn_fast.training.tables.basis import BASIS
from mscn_fast.training.tables.bounded_prior import CORRECTION
from mscn_fast.training.tables.fitting import FILTER, ROUNDS, may_use_context
from mscn_fast.training.tables.rotations import TURNS

_AMPLE_MINUTES = 10  # the closing comparison takes no more seconds in a longer run
_REHEARSED_POINTS = 1 << 13
_PCA_COST = 6  # in factorisations of its basis: it makes four, and its fewest samples cost about two more
_LARGEST_SHARE = 0.5  # of the whole run
_SHARE_FOR_PASSES = 0.05  # a PCA that needs more of the run would have time for its fewest samples alone
_FEW_SAMPLES_COST = 0.3  # of `pca_of_few` on those, beside the passes over them


def _table_stages(config: Config, modality: Modality) -> dict[str, float]:
    coding, plan = config.coding, {CODES: 4.0, PROBES: 0.3, BASIS: 1.0}
    if config.colour_pairs:
        plan = {CODES: 2.0} | dict(zip(TURNS, (1.5, 0.5), strict=True))
    if may_use_context(config, config.code_size):
        predicts = bool(coding.predictor_steps and config.signal.patch)
        weight = 8 if config.signal.patch else 5 * max(1, config.code_size / 128)
        plan |= {name: weight * share for name, share in ROUNDS if predicts or name.startswith("context")}
        plan |= {FILTER: 30.0} if coding.filter_steps else {}
    return plan | ({CORRECTION: 3.0} if modality.gains_from_a_mean and not config.signal.patch else {})


def stages_of(config: Config, modality: Modality, minutes: float | None = None) -> dict[str, float]:
    """In their order, with their usual shares."""
    method, longer = method_of(config), max(1, (minutes or 0) / _AMPLE_MINUTES)
    closing = ({PCA: 1.0, PCA_AGAIN: 2.0} if modality.is_on_grid else {}) | {HELD_OUT: 2.0}
    plan = dict(method.stages) | _table_stages(config, modality) | closing | method.later_shares
    return {name: share / longer if name in closing else share for name, share in plan.items()}


def _seconds(work: Callable[[], object]) -> float:
    """The least of three tries; the first may compile a kernel."""

    def once() -> float:
        began = time.monotonic()
        work()
        return time.monotonic() - began

    return min(once() for _ in range(3))


@torch.no_grad()
def closing_seconds(config: Config, data: Dataset, device: torch.device, backend: str) -> dict[str, float]:
    """A guess at the closing comparison's least work, from a rehearsal on a few points. Empty where it is small.

    The other stages make do with a sample of an item's points. This one encodes a whole item, as a user would.
    """
    modality, adaptation = data.modality, config.adaptation
    if config.signal.patch or not modality.is_on_grid:
        return {}
    if (points := max(math.prod(item.grid) for item in data.items)) <= FITTED_POINTS:
        return {}
    learner = Learner(config, modality.inputs, modality.outputs).to(device)
    learner.backend, times = backend, points / _REHEARSED_POINTS
    coords = torch.zeros(_REHEARSED_POINTS, modality.inputs, device=device)
    adapted = Adapted(coords.new_zeros(1, learner.code_size), None)
    passes = 2 * (adaptation.test_steps or adaptation.steps) + 4
    seconds = {HELD_OUT: passes * times * _seconds(lambda: learner.outputs(adapted, coords).cpu())}
    numbers = config.code_size or learner.code_size
    if has_pca(data, numbers):
        basis = torch.rand(_REHEARSED_POINTS, numbers + SPARE_COMPONENTS, generator=torch.Generator())
        seconds[PCA_AGAIN] = _PCA_COST * times * modality.outputs * _seconds(lambda: torch.linalg.qr(basis))
    return seconds


def with_room_for(plan: dict[str, float], needs: dict[str, float], minutes: float) -> dict[str, float]:
    """The plan's shares, changed so that some stages also get the seconds that they need, up to half of the run."""
    if needs.get(PCA_AGAIN, 0.0) > _SHARE_FOR_PASSES * 60 * minutes:
        plan, needs = {name: share for name, share in plan.items() if name != PCA_AGAIN}, dict(needs)
        needs[PCA] = _FEW_SAMPLES_COST * needs.pop(PCA_AGAIN)
    total = max(60 * minutes, sum(needs.values()) / _LARGEST_SHARE)
    seconds_a_share = (total - sum(needs.values())) / sum(plan.values())
    return {name: share + needs.get(name, 0.0) / seconds_a_share for name, share in plan.items()}
