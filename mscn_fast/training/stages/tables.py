"""Everything that a model needs beyond its learner, stage by stage."""

import functools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from mscn_fast.codec.codes import Codes, CodeSpace
from mscn_fast.codec.encoder.analysis import adapt_signals
from mscn_fast.codec.filter import BorderFilter
from mscn_fast.codec.quantisers.context import DEAD_ZONE, SEARCHES, ContextCoder, step_size, with_costs
from mscn_fast.codec.quantisers.uniform import fit_uniform_tables
from mscn_fast.codec.tiles import join_patches
from mscn_fast.config import MOST_CONTEXT_CODES, Config
from mscn_fast.errors import ConfigError
from mscn_fast.meta.learner import Learner
from mscn_fast.ops.coding import Grids, Search
from mscn_fast.signals import Signal
from mscn_fast.training.data import Dataset
from mscn_fast.training.loop import Run, Step
from mscn_fast.training.stages.basis import BASIS, fit_basis
from mscn_fast.training.stages.context import ContextNetwork, ContextStage
from mscn_fast.training.stages.filter import Decoded, FilterStage
from mscn_fast.training.stages.predictor import Predictor, PredictorStage
from mscn_fast.training.stages.samples import Samples, random_settings

_CODES, _FILTER = "codes", "filter"
_WINDOW = 16  # patches along the side of a training grid
_ITEMS_AT_ONCE = 32
# Each table is fitted to symbols that the tables before it chose, so they take turns: name, share of its steps.
_ROUNDS = (("predictor 1", 0.6), ("context 1", 0.2), ("predictor 2", 0.4), ("context 2", 0.3), ("context 3", 0.5))


def coding_plan(config: Config) -> dict[str, float]:
    """The stages and their shares of a time budget."""
    coding, plan = config.coding, {_CODES: 4.0}
    if coding.quantiser == "context":
        plan[BASIS] = 1.0
        plan |= {name: 8 * share for name, share in _ROUNDS if coding.predictor_steps or name.startswith("context")}
        plan |= {_FILTER: 30.0} if coding.filter_steps else {}
    return plan


def check_code_size(config: Config) -> None:
    """Before training, so that hours are not lost to it."""
    size = config.adaptation.latents or config.sparsity.budget or config.network.width * config.network.depth
    if config.coding.quantiser == "context" and size > MOST_CONTEXT_CODES:
        raise ConfigError(f"the context quantiser takes at most {MOST_CONTEXT_CODES} numbers a signal, not {size}")


def _gather_codes(space: CodeSpace, data: Dataset, run: Run) -> tuple[Codes, list[Signal]]:
    """Adapted windows of patches, or whole items; and the signals that they came from."""
    modality, config = data.modality, space.learner.config
    sources: list[Signal] = []
    patch = config.signal.patch
    length, at_once = 1, 1 if config.adapts_weights else _ITEMS_AT_ONCE
    if patch:
        shortest = min(min(item.grid) for item in data.items)
        length = min(_WINDOW, max(2, shortest // patch))
        at_once = max(1, 4 * _WINDOW**2 // length**2)
    order = run.step_for("order").random().permutation(len(data.items))
    wanted = config.coding.items if patch else min(config.coding.items, len(order))

    def make(step: Step) -> Codes:
        if patch:
            randoms = [step.random(place) for place in range(at_once)]
            signals = [Signal(modality.window(data.pick(random), random, length * patch)[None]) for random in randoms]
        else:
            signals = [data.items[index] for index in order[len(sources) : len(sources) + at_once]]
        sources.extend(signals)
        adapted = Codes.joined([codes for _, codes in adapt_signals(space, modality, signals)])
        return Codes(adapted.numbers.cpu(), None if adapted.pattern is None else adapted.pattern.cpu())

    most = math.ceil(wanted / (at_once * length**2))
    return Codes.joined(run.collect(_CODES, most, min(most, 2), make)), sources


class _ContextFit:
    def __init__(self, space: CodeSpace, data: Dataset, codes: Codes, run: Run) -> None:
        self.space, self.data, self.run, self.config = space, data, run, space.learner.config
        self.basis = fit_basis(space, data, codes.numbers.flatten(0, -2), run)
        self.predictor = Predictor(space.size, bool(self.config.coding.predictor_steps and self.config.signal.patch))
        self.network = ContextNetwork(space.size, self.predictor.modes)
        self.whitened = self.coder().analyse(codes).numbers
        # A small data set is quantised several times over, at different step sizes.
        copies = max(1, min(16, run.scaled(self.config.coding.items) // self.whitened[..., 0].numel()))
        self.repeated = self.whitened.repeat(copies, 1, 1, 1) if copies > 1 else self.whitened

    def tables(self) -> dict[str, Tensor]:
        return self.basis | self.predictor.tables() | self.network.tables()

    def coder(self) -> ContextCoder:
        return ContextCoder(self.config, self.space.size, self.tables(), torch.device("cpu"))

    def _quantiser(self, name: str, whitened: Tensor, search: Search) -> Callable[[], Samples]:
        """With the tables as they are now, before the stage changes them."""
        tables = with_costs(self.predictor.tables() | self.network.tables())
        settings = random_settings(self.config.coding.step_range, self.run.step_for(f"{name} steps"), len(whitened))
        return lambda: Samples(tables, whitened, settings, search)

    def fit(self) -> None:
        coding, begun = self.config.coding, set()
        for name, share in _ROUNDS:
            is_context = name.startswith("context")
            if not is_context and not self.predictor.size:
                continue
            module = self.network if is_context else self.predictor
            quantise = self._quantiser(name, self.repeated, SEARCHES[1] if self.network in begun else DEAD_ZONE)
            start = (
                None if module in begun else functools.partial(module.start, step=self.run.step_for(f"{name} start"))
            )
            stage = (ContextStage if is_context else PredictorStage)(module, quantise, start)
            self.run.optimise(
                name, stage, math.ceil(share * (coding.context_steps if is_context else coding.predictor_steps))
            )
            begun.add(module)

    def fit_filter(self, sources: list[Signal]) -> BorderFilter:
        learner, modality, patch = self.space.learner, self.data.modality, self.config.signal.patch
        coder, quantise = self.coder(), self._quantiser(_FILTER, self.whitened, SEARCHES[1])
        coords = modality.coordinates((patch, patch), {}).to(learner.device)

        @torch.no_grad()
        def decode() -> list[Decoded]:
            grids, pictures = quantise().grids, []
            for index, source in enumerate(sources):
                setting = int(grids.steps[index])
                codes = coder.synthesise(Grids(*(part[index : index + 1] for part in grids)), setting)
                assert codes.activity is not None
                rows, columns = grids.modes.shape[1:]
                pixels = join_patches(learner.outputs(self.space.unpack(codes), coords), rows, columns, patch)[0].cpu()
                original = modality.to_unit(source.values[0])
                error = float((pixels - original).square().mean())
                pictures.append(Decoded(pixels.half(), original.half(), codes.activity[0], step_size(setting), error))
            return pictures

        stage = FilterStage(BorderFilter(self.config), decode, learner.device)
        self.run.optimise(_FILTER, stage, self.config.coding.filter_steps)
        return stage.module


def fit_tables(learner: Learner, data: Dataset, run: Run) -> dict[str, Tensor]:
    """All of a model file's tensors."""
    config, space = learner.config, CodeSpace(learner)
    codes, sources = _gather_codes(space, data, run)
    parts = {"learner": learner.state_dict(), "uniform": fit_uniform_tables(config, codes)}
    if config.coding.quantiser == "context":
        context = _ContextFit(space, data, codes, run)
        del codes
        context.fit()
        parts["context"] = context.tables()
        if config.coding.filter_steps:
            parts["filter"] = context.fit_filter(sources).state_dict()
    return {f"{part}.{name}": tensor for part, tensors in parts.items() for name, tensor in tensors.items()}
