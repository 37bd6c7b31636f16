"""The codes of training items, which the coding tables are fitted to."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from mscn_fast.codec.adaptation import adapt_signals
from mscn_fast.codec.codes import Codes
from mscn_fast.codec.space import CodeSpace
from mscn_fast.meta.dct_basis import align_with_cosines
from mscn_fast.meta.learner import Learner
from mscn_fast.meta.sampling import FITTED_POINTS, mixed, thinned
from mscn_fast.meta.stages import CODES, Step
from mscn_fast.signals import Signal
from mscn_fast.signals.batches import task_of
from mscn_fast.training.data.batches import Dataset
from mscn_fast.training.run.loop import Run

_WINDOWS = {1: 64, 2: 16, 3: 6}  # patches along the side of a training grid, by its axes
_PATCHES_AT_ONCE = 1024
_ITEMS_AT_ONCE, _POINTS_AT_ONCE = 32, 1 << 19
_NEARLY_LINEAR = 1.02  # the loss at the linearised network's code, over that after the inner loop


class TrainingCodes(NamedTuple):
    codes: Codes
    windows: Sequence[Signal] = ()  # what they came from, for the filter
    losses: Sequence[Tensor] = ()  # of signals that were fitted one at a time


def _on_cpu(codes: Codes) -> Codes:
    return Codes(codes.numbers.cpu(), None if codes.pattern is None else codes.pattern.cpu())


def _adapted(space: CodeSpace, data: Dataset, signals: list[Signal]) -> Codes:
    return _on_cpu(Codes.joined([codes for _, codes in adapt_signals(space, data.modality, signals)]))


def _of_patches(space: CodeSpace, data: Dataset, run: Run) -> TrainingCodes:
    modality, config, windows = data.modality, space.learner.config, list[Signal]()
    axes, lengths = config.signal.dimensions, sorted(min(item.grid) for item in data.items)
    short = lengths[0 if modality.is_picture else len(lengths) // 4]
    length = min(_WINDOWS[axes], max(2, short // config.signal.patch))
    at_once = max(1, _PATCHES_AT_ONCE // length**axes)

    def prepare(step: Step) -> Callable[[], Codes]:
        randoms = [step.random(place) for place in range(at_once)]
        pairs = zip(data.pick([random.random() for random in randoms]), randoms, strict=True)
        signals = [Signal(modality.window(item, random, length * config.signal.patch)[None]) for item, random in pairs]
        data.drawn += sum(signal.values.size for signal in signals)
        if config.coding.filter_steps:
            windows.extend(Signal(signal.values.copy()) for signal in signals)
        return functools.partial(_adapted, space, data, signals)

    most = math.ceil(config.coding.items / (at_once * length**axes))
    return TrainingCodes(Codes.joined(run.collect_together(CODES, most, min(most, 2), prepare)), windows)


def _of_items(space: CodeSpace, data: Dataset, run: Run) -> TrainingCodes:
    learner, config, items = space.learner, space.learner.config, data.items
    at_once = 1 if learner.method.is_slow else _ITEMS_AT_ONCE  # a checkpoint counts pieces of this size
    is_large = any(math.prod(item.grid) > FITTED_POINTS for item in items)
    order = run.step_for("order").random().permutation(len(items))

    @torch.no_grad()
    def alone(item: Signal, step: Step) -> TrainingCodes:
        task = thinned(data.modality.fitting_task(item), step.random()).to(learner.device)
        adapted = learner.fit(task)
        loss = learner.loss(adapted, learner.objective(task)).cpu()
        return TrainingCodes(_on_cpu(space.pack(adapted).shaped(1, 1, 1)), losses=[loss])

    def make(step: Step) -> list[TrainingCodes]:
        start = step.seed[-1] * at_once
        chosen = [items[index] for index in order[start : start + at_once]]
        if is_large or at_once == 1:
            return [alone(item, step) for item in chosen]
        return [TrainingCodes(_adapted(space, data, chosen))]

    most = math.ceil(min(config.coding.items, len(order)) / at_once)
    pieces = run.collect_together(CODES, most, min(most, 2), lambda step: functools.partial(make, step))
    each = [own for piece in pieces for own in piece]
    return TrainingCodes(Codes.joined([own.codes for own in each]), losses=[x for own in each for x in own.losses])


def _of_variants(space: CodeSpace, data: Dataset, run: Run) -> Codes:
    """Of items as the warm start saw them: flipped, and mixed if they are few."""
    learner, config, items = space.learner, space.learner.config, data.items
    mixing = data.mixing_for(config.training.mixing, space.size)
    wanted = config.coding.items if mixing else min(config.coding.items, data.variants)
    at_once = min(wanted, max(4, min(512, _POINTS_AT_ONCE // max(math.prod(items[0].grid), space.slots // 4))))
    order, steps = run.step_for("order").random().permutation(len(items)), -1

    @torch.no_grad()
    def make(step: Step) -> Codes:
        nonlocal steps
        random, start = step.random(), step.seed[-1] * at_once
        chosen = [items[order[index % len(order)]] for index in range(start, start + at_once)]
        drawn = data.drawn
        coords, unit = data.on_common_points(chosen, random)
        data.drawn = drawn
        task = task_of([coords], mixed(coords, unit, random, mixing))
        if steps < 0:  # true steps cost far more than the start, and are left out where they change nothing
            few = thinned(task.select(slice(4)), random).to(learner.device)
            objective = learner.objective(few)
            before, after = (
                learner.loss(x, objective).sum() for x in (learner.method.fit(learner, few, 0), learner.fit(few))
            )
            steps = 0 if before <= _NEARLY_LINEAR * after else config.adaptation.test_steps or config.adaptation.steps
        task = (thinned(task, random) if steps else task).to(learner.device)
        adapted = learner.method.fit(learner, task, steps)
        return _on_cpu(space.pack(adapted).shaped(len(unit), 1, 1))

    most = math.ceil(wanted / at_once)
    return Codes.joined(run.collect_together(CODES, most, min(most, 2), lambda step: functools.partial(make, step)))


def collect_codes(learner: Learner, data: Dataset, run: Run) -> TrainingCodes:
    """Of windows of patches, or of whole items. The processes share the work."""
    space, config = CodeSpace(learner), learner.config
    if config.colour_pairs:
        align_with_cosines(learner, data.modality.coordinates(config.signal.patch_grid, {}).to(learner.device))
    if config.signal.patch:
        return _of_patches(space, data, run)
    return (
        TrainingCodes(_of_variants(space, data, run)) if space.learner.method.is_linear else _of_items(space, data, run)
    )


@torch.no_grad()
def typical_error(space: CodeSpace, data: Dataset, losses: Sequence[Tensor], step: Step) -> Tensor:
    """The squared error that an unquantised code leaves in a signal or a patch, summed over its values.

    Where the training codes came without their `losses`, a batch is fitted for it.
    """
    learner = space.learner
    if not losses:
        inner, outer = (task.to(learner.device) for task in learner.method.draw_tasks(data, step, range(16)))
        losses = [learner.loss(learner.fit(inner), learner.objective(outer))]
    return torch.cat(list(losses)).median() * data.values_a_code
