"""Everything that a model needs beyond its learner, stage by stage."""

import functools
import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from mscn_fast.codec.codes import Basis, Codes
from mscn_fast.codec.filter import BorderFilter
from mscn_fast.codec.quantisers.context import DEAD_ZONE, SEARCHES, ContextCoder, quantise_grids
from mscn_fast.codec.quantisers.steps import step_size
from mscn_fast.codec.quantisers.uniform import fit_uniform_tables
from mscn_fast.codec.space import CodeSpace
from mscn_fast.codec.tiles import join_patches
from mscn_fast.config import MOST_CONTEXT_CODES, CodingConfig, Config
from mscn_fast.meta.learner import Learner
from mscn_fast.ops.coding.operators import Search
from mscn_fast.signals import Signal
from mscn_fast.training.data.batches import Dataset
from mscn_fast.training.run.loop import Run
from mscn_fast.training.tables.basis import BASIS, fit_basis, gauss_newton_matrix
from mscn_fast.training.tables.bounded_prior import fit_correction
from mscn_fast.training.tables.codes import TrainingCodes, typical_error
from mscn_fast.training.tables.context import ContextNetwork, ContextStage
from mscn_fast.training.tables.filter import DecodedWindow, FilterStage
from mscn_fast.training.tables.predictor import Predictor, PredictorStage
from mscn_fast.training.tables.rotations import TURNS, fit_turns, modes_by_edge, plain_turns
from mscn_fast.training.tables.samples import CodedPatches, Quantise, random_settings

FILTER = "filter"
_NOISE_AT_QUALITY_50 = 0.04  # of the error that an unquantised code leaves
_STEP_SPAN = 8.0  # from the step at quality 50 to those at 0 and 100
_FEWEST_CONTEXT_STEPS = 30
_TURN_PATCHES = 300_000
# Each table is fitted to symbols that the tables before it chose, so they take turns: name, share of its steps.
ROUNDS = (("predictor 1", 0.6), ("context 1", 0.2), ("predictor 2", 0.4), ("context 2", 0.3), ("context 3", 0.5))


def may_use_context(config: Config, size: int) -> bool:
    return config.coding.quantiser != "uniform" and not config.has_patterns and size <= MOST_CONTEXT_CODES


def _step_range(error: float, numbers: Tensor, gauss_newton: Tensor) -> tuple[float, float]:
    """Around the step whose noise is small beside the model's own `error`, and beside all that its codes can mend."""
    centred = (numbers - numbers.mean(0)).double()
    spread = float((centred @ gauss_newton * centred).sum(1).mean())
    middle = math.sqrt(12 * _NOISE_AT_QUALITY_50 * min(max(error, 1e-4 * spread), spread) / numbers.shape[1])
    middle = float(f"{min(max(middle, 1e-3), 100):.3g}")
    return middle / _STEP_SPAN, middle * _STEP_SPAN


class _ContextFit:
    def __init__(
        self, config: Config, space: CodeSpace, data: Dataset, codes: Codes, basis: dict[str, Tensor], run: Run
    ) -> None:
        self.config, self.space, self.data, self.basis, self.run = config, space, data, basis, run
        self.predictor, self.turns = (
            Predictor.of(config, space.size),
            plain_turns(config) if config.colour_pairs else {},
        )
        summary = sum(plane.summary for plane in self.predictor.planes()) if self.turns else 0
        self.network = ContextNetwork(space.size, self.predictor.modes, summary)
        self.whitened = self.coder().analyse(codes).numbers
        # A small data set is quantised several times over, at different step sizes.
        copies = max(1, min(16, run.scaled(config.coding.items) // self.whitened[..., 0].numel()))
        self.repeated = self.whitened.repeat(copies, 1, 1, 1) if copies > 1 else self.whitened

    def tables(self) -> dict[str, Tensor]:
        return self.basis | self.turns | self.predictor.tables() | self.network.tables()

    def coder(self) -> ContextCoder:
        return ContextCoder(self.config, self.space, self.tables(), torch.device("cpu"))

    def _quantiser(self, name: str, whitened: Tensor, search: Search) -> Quantise:
        """With the tables as they are now, before the stage changes them."""
        tables = self.coder().tables
        settings = random_settings(self.config.coding.step_range, self.run.step_for(f"{name} steps"), len(whitened))
        return functools.partial(CodedPatches, tables, whitened, settings, search)

    def fit(self) -> None:
        coding, begun = self.config.coding, set()
        if self.turns:
            some = self.whitened[: max(1, _TURN_PATCHES // self.whitened[0, ..., 0].numel())]
            plain = self._quantiser("turns", some, DEAD_ZONE)
            self.turns = self.run.kept(TURNS[-1], lambda: fit_turns(self.config, plain(lambda: True), self.run))
        for name, share in ROUNDS:
            is_context = name.startswith("context")
            if not is_context and not self.predictor.size:
                continue
            module = self.network if is_context else self.predictor
            quantise = self._quantiser(name, self.repeated, SEARCHES[1] if self.network in begun else DEAD_ZONE)
            start = (
                None if module in begun else functools.partial(module.start, step=self.run.step_for(f"{name} start"))
            )
            guide = functools.partial(modes_by_edge, self.config) if self.turns and start else None
            stage = (
                ContextStage(module, quantise, start)
                if is_context
                else PredictorStage(self.predictor, quantise, start, guide)
            )
            steps = coding.context_steps if is_context else coding.predictor_steps
            steps = min(
                steps, max(_FEWEST_CONTEXT_STEPS, self.whitened[..., 0].numel())
            )  # more would learn them by heart
            self.run.optimise(name, stage, math.ceil(share * steps))
            begun.add(module)

    def fit_filter(self, sources: Sequence[Signal]) -> BorderFilter:
        learner, modality, patch = self.space.learner, self.data.modality, self.config.signal.patch
        coder = self.coder()
        settings = random_settings(self.config.coding.step_range, self.run.step_for(f"{FILTER} steps"), len(sources))
        coords = modality.coordinates((patch, patch), {}).to(learner.device)

        @torch.no_grad()
        def decode(has_time: Callable[[], bool]) -> list[DecodedWindow]:
            pictures = list[DecodedWindow]()
            for index, source in enumerate(sources):
                if pictures and not has_time():
                    break
                grids = quantise_grids(
                    coder.tables, self.whitened[index : index + 1], settings[index : index + 1], SEARCHES[1]
                )[0]
                setting = settings[index]
                codes = coder.synthesise(grids)
                assert codes.activity is not None
                rows, columns = grids.modes.shape[1:]
                pixels = join_patches(learner.outputs(self.space.unpack(codes), coords), rows, columns, patch)[0].cpu()
                original = modality.to_unit(source.values[0])
                error = float((pixels - original).square().mean())
                pictures.append(
                    DecodedWindow(pixels.half(), original.half(), codes.activity[0], step_size(setting), error)
                )
            return pictures

        stage = FilterStage(BorderFilter(self.config), decode, learner.device)
        self.run.optimise(FILTER, stage, self.config.coding.filter_steps)
        return stage.module


def fit_tables(learner: Learner, collected: TrainingCodes, data: Dataset, run: Run) -> tuple[Config, dict[str, Tensor]]:
    """A model file's configuration, and all of its tensors."""
    space, config = CodeSpace(learner), learner.config
    codes, windows, losses = collected
    del collected
    parts, basis = {"learner": learner.state_dict()}, dict[str, Tensor]()
    has_own_basis = learner.method.has_own_basis and not config.has_patterns
    finds_steps = config.coding.quantiser == "auto" and config.coding.step_range == CodingConfig().step_range
    config = config.changed(coding={"quantiser": "context" if may_use_context(config, space.size) else "uniform"})
    if has_own_basis or (config.coding.quantiser == "context" and not config.colour_pairs):
        numbers = codes.numbers.flatten(0, -2)
        gauss_newton = gauss_newton_matrix(space, data, numbers, run)
        if finds_steps:
            error = float(typical_error(space, data, losses, run.step_for("error")))
            config = config.changed(coding={"step_range": _step_range(error, numbers, gauss_newton)})
        basis = run.kept(BASIS, functools.partial(fit_basis, numbers, gauss_newton, config.coding, run))
    if has_own_basis:  # raw shifts cancel, which would magnify either quantiser's errors
        codes = Codes(Basis(basis, space.size, codes.numbers).analyse(codes.numbers))
        space, parts["basis"], basis = CodeSpace(learner, basis), basis, {}
    parts["uniform"] = fit_uniform_tables(config, codes, has_own_basis)
    if config.coding.quantiser == "context":
        context = _ContextFit(config, space, data, codes, basis, run)
        del codes
        context.fit()
        parts["context"] = context.tables()
        if config.coding.filter_steps:
            parts["filter"] = context.fit_filter(windows).state_dict()
    parts["bounded"] = fit_correction(data, run)
    return config, {f"{part}.{name}": tensor for part, tensors in parts.items() for name, tensor in tensors.items()}
