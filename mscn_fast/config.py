"""Everything that a preset can say. docs/training.md explains the keys."""

import math
from typing import TYPE_CHECKING, Annotated, Any, Literal

import msgspec
from msgspec import Meta

from mscn_fast.errors import ConfigError
from mscn_fast.meta.forms import FORMS, Form

if TYPE_CHECKING:
    FormName = str
else:
    FormName = Literal[tuple(FORMS)]

Count = Annotated[int, Meta(ge=0, le=1 << 30)]
Positive = Annotated[int, Meta(ge=1, le=1 << 30)]
Amount = Annotated[float, Meta(ge=0, le=1e12)]
Finite = Annotated[float, Meta(ge=-1e38, le=1e38)]
Share = Annotated[float, Meta(ge=0, le=1)]
StepSize = Annotated[float, Meta(ge=1e-5, le=1e3)]
Weight = Annotated[float, Meta(ge=1, le=3)]
Steps = Annotated[int, Meta(ge=0, le=10_000)]

MOST_PARAMETERS = 1 << 27
MOST_CONTEXT_CODES = 1024
_RIDGE_WITH_PATTERNS = 50


class Section(msgspec.Struct, frozen=True, forbid_unknown_fields=True, kw_only=True):
    pass


class SignalConfig(Section, frozen=True):
    modality: str = "image"
    patch: Annotated[int, Meta(ge=0, le=128)] = 0
    points: Count = 0
    coordinate_range: tuple[Finite, Finite] = (-1.0, 1.0)
    value_range: tuple[Finite, Finite] | None = None
    dimensions: Annotated[int, Meta(ge=1, le=6)] = 2
    channels: Annotated[int, Meta(ge=1, le=64)] = 3
    resize: tuple[Positive, ...] = ()
    crop: tuple[Positive, ...] = ()
    flips: bool = False
    holdout: Annotated[float, Meta(ge=0, le=0.5)] = 0.0
    variable: str = ""
    quantity: str = ""
    units: str = ""
    resolution: Annotated[int, Meta(ge=0, le=512)] = 0
    surface: Finite = 0.0
    views: Annotated[int, Meta(ge=1, le=256)] = 8
    rays: Annotated[int, Meta(ge=1, le=1 << 14)] = 1024
    ray_samples: Annotated[int, Meta(ge=2, le=256)] = 32
    ray_range: tuple[Amount, Amount] = (0.8, 1.8)
    density_gain: Annotated[float, Meta(gt=0, le=1000)] = 1.0


class NetworkConfig(Section, frozen=True):
    width: Annotated[int, Meta(ge=1, le=4096)] = 64
    depth: Annotated[int, Meta(ge=1, le=64)] = 6
    omega0: Annotated[float, Meta(gt=0, le=1e4)] = 30.0
    init: Literal["siren", "compact"] = "siren"
    frequency: Amount = 12.0
    offset: Finite = 0.5
    centred: bool = False
    block: Annotated[int, Meta(ge=1, le=8)] = 1


class AdaptationConfig(Section, frozen=True):
    form: FormName = "modulations"
    latents: Count = 0
    steps: Annotated[int, Meta(ge=1, le=100)] = 3
    first_order: bool = False
    meta_sgd: Literal["off", "clamped", "log"] = "clamped"
    rate: tuple[Amount, Amount] = (0.005, 0.1)
    rate_range: tuple[Amount, Amount] = (0.0, 1.0)
    test_steps: Steps = 0
    test_adam_rate: Amount = 0.0
    ema: Annotated[float, Meta(gt=0, le=1)] = 1.0
    surface_weight: Share = 0.0
    surface_margin: Share = 0.5


class SparsityConfig(Section, frozen=True):
    method: Literal["l0", "none", "magnitude", "random", "one-shot", "iterative"] = "l0"
    budget: Count = 0
    penalty: Amount = 0.0
    samples: Annotated[int, Meta(ge=1, le=64)] = 1
    per_signal: bool = False
    biases: bool = True
    groups: Literal["none", "units", "layers"] = "none"
    log_alpha: Finite = 0.1
    rate_factor: Amount = 1000.0
    freeze_at: Annotated[float, Meta(gt=0, le=1)] = 0.7


class TrainingConfig(Section, frozen=True):
    optimiser: Literal["adam", "soap"] = "adam"
    rate: Amount = 3e-6
    schedule: Literal["constant", "linear"] = "constant"
    clip: bool = False
    batch: Positive = 16
    steps: Count = 100_000
    precision: Literal["fp32", "tf32", "bf16", "fp16"] = "fp32"
    seed: Count = 0
    warm_start_steps: Count = 0
    warm_start_ratio: Annotated[float, Meta(ge=0, le=1e6)] = 0.0
    warm_start_ridge: Annotated[float, Meta(ge=1e-6, le=1)] = 1e-5
    warm_start_rate: Amount = 6e-3
    warm_start_batch: Positive = 256
    warm_start_points: Positive = 2048
    free_codes: bool = False
    mixing: Amount = 0.0
    warm_start_between: Share = 0.0
    warm_start_grey: Share = 0.0
    warm_start_shift: Annotated[float, Meta(gt=0, le=1)] = 0.01


class CodingConfig(Section, frozen=True):
    quantiser: Literal["uniform", "context", "auto"] = "uniform"
    bits: Annotated[int, Meta(ge=3, le=8)] = 6
    clip: Annotated[float, Meta(gt=0, le=1000)] = 9.0
    step_range: tuple[StepSize, StepSize] = (0.01, 1.3)
    items: Positive = 4096
    basis_steps: Count = 300
    predictor_steps: Count = 0
    modes: Literal[1, 2, 4, 8, 16, 32, 64] = 16
    colour_share: Annotated[float, Meta(ge=0, le=2 / 3)] = 0.0
    mean_weights: tuple[Weight, Weight] = (1.0, 1.0)
    context_steps: Count = 1000
    filter_steps: Count = 0
    filter_width: Annotated[int, Meta(ge=4, le=128)] = 32
    filter_blocks: Annotated[int, Meta(ge=1, le=8)] = 1


class Config(Section, frozen=True):
    """A preset, in its sections `signal`, `network`, `adaptation`, `sparsity`, `training` and `coding`."""

    signal: SignalConfig = SignalConfig()
    network: NetworkConfig = NetworkConfig()
    adaptation: AdaptationConfig = AdaptationConfig()
    sparsity: SparsityConfig = SparsityConfig()
    training: TrainingConfig = TrainingConfig()
    coding: CodingConfig = CodingConfig()

    @property
    def form(self) -> type[Form]:
        """The class of the form of sparsity."""
        return FORMS[self.adaptation.form]

    @property
    def adapts_weights(self) -> bool:
        """Whether a signal changes the network's weights, and not its shifts."""
        return self.form.adapts_weights

    @property
    def has_patterns(self) -> bool:
        """Whether each signal has gates of its own, which its file must carry."""
        return self.sparsity.per_signal or self.sparsity.method in ("one-shot", "iterative")

    @property
    def code_size(self) -> int:
        """The numbers in a signal's code, or 0 where a penalty or the count of weights decides that."""
        adaptation, sparsity = self.adaptation, self.sparsity
        shifts = self.network.width * self.network.depth
        if adaptation.latents:
            return adaptation.latents
        if sparsity.groups != "none" or not sparsity.biases:
            return 0
        return sparsity.budget or (0 if self.adapts_weights or sparsity.penalty else shifts)

    @property
    def starts_from_moments(self) -> bool:
        """Whether the warm start works on the data's second moments, which suits small signals and patches."""
        has_latents = 0 < self.adaptation.latents <= self.network.width * self.network.depth
        return bool(self.training.warm_start_steps and has_latents and self.network.centred and not self.signal.points)

    @property
    def block(self) -> int:
        """The side of the pixels that one coordinate gives. Only patches that start from moments can have several."""
        return math.gcd(self.network.block, self.signal.patch or 1) if self.starts_from_moments else 1

    @property
    def colour_pairs(self) -> int:
        """The cosines of a patch for which its code has two numbers of colour, or 0 if it keeps no colour apart."""
        signal, coding, size = self.signal, self.coding, self.code_size
        predicts = (
            coding.quantiser != "uniform" and size <= MOST_CONTEXT_CODES and coding.predictor_steps and signal.patch
        )
        if not (coding.colour_share and predicts and signal.channels == 3 and self.starts_from_moments):
            return 0
        pairs = max(min(round(size * coding.colour_share / 2), size // 3), -((signal.patch**2 - size) // 2))
        return pairs if 3 * pairs <= size else 0

    @property
    def is_preconditioned(self) -> bool:
        """Whether the warm start works on sampled points, and the inner loop takes Gauss-Newton steps after it."""
        training, sparsity = self.training, self.sparsity
        is_wanted = bool(training.warm_start_ratio or training.warm_start_steps) and not self.starts_from_moments
        counts_gates = bool(sparsity.budget) or not sparsity.per_signal
        return is_wanted and self.form.gates_shifts and sparsity.groups == "none" and counts_gates

    @property
    def has_free_codes(self) -> bool:
        """Whether each training item keeps a code of its own, so that the network need not be linear in it."""
        is_one_signal = not (self.signal.patch or self.signal.flips)
        has_shared_budget = not (self.has_patterns or self.sparsity.penalty)
        return self.is_preconditioned and self.training.free_codes and is_one_signal and has_shared_budget

    @property
    def is_linearised(self) -> bool:
        """Whether the warm start and the preconditioner use the one Jacobian at a code of zeros."""
        return self.is_preconditioned and not self.has_free_codes

    @property
    def ridge(self) -> float:
        """That of the preconditioner. Codes with gates of their own are quantised raw, so they may cancel less."""
        return self.training.warm_start_ridge * (_RIDGE_WITH_PATTERNS if self.has_patterns else 1)

    @property
    def is_centred(self) -> bool:
        """Whether the network gives only the change that its shifts make."""
        return self.network.centred or self.is_linearised

    def changed(self, **sections: dict[str, Any]) -> "Config":
        """A copy with some keys replaced: `config.changed(sparsity={"budget": 64})`.

        Args:
            sections: For each section that changes, its new keys.

        Raises:
            ConfigError: A key is unknown, out of range or in conflict with another.
        """
        tree = msgspec.to_builtins(self)
        return parse_config(tree | {name: tree.get(name, {}) | keys for name, keys in sections.items()})

    def conflicts(self) -> list[str]:
        """A message for each rule between keys that this configuration breaks."""
        signal, network, adaptation = self.signal, self.network, self.adaptation
        sparsity, training, coding = self.sparsity, self.training, self.coding
        shifts = network.width * network.depth
        parameters = shifts * (network.width + adaptation.latents)
        modulations, context = self.form.gates_shifts, coding.quantiser == "context"
        ungrouped = sparsity.groups == "none"
        allows_own_gates = modulations and not adaptation.latents and sparsity.method == "l0" and ungrouped
        prunes = sparsity.method not in ("l0", "none")
        allows_pruning = self.form.can_be_pruned and sparsity.budget and ungrouped and sparsity.biases
        has_warm_start = self.starts_from_moments or self.is_preconditioned
        allows_filter = context and signal.patch and signal.patch % 4 == 0
        rules = [
            (parameters > MOST_PARAMETERS, "the network is larger than 2^27 parameters"),
            (adaptation.latents and not modulations, "adaptation.latents needs form = 'modulations'"),
            (network.centred and not modulations, "network.centred needs form = 'modulations'"),
            (
                sparsity.per_signal and not allows_own_gates,
                "sparsity.per_signal needs method = 'l0' and ungrouped modulations without latents",
            ),
            (
                prunes and not allows_pruning,
                "pruning needs form = 'sparse', a budget, and every parameter gated on its own",
            ),
            (sparsity.budget and sparsity.penalty, "give sparsity.budget or sparsity.penalty, not both"),
            (sparsity.budget and sparsity.method == "none", "sparsity.budget needs gates, but method = 'none'"),
            (
                training.warm_start_steps and not has_warm_start,
                "a warm start needs form = 'modulations' and ungrouped gates",
            ),
            (
                signal.patch and (signal.dimensions != 2 or signal.points),
                "signal.patch needs two dimensions and no signal.points",
            ),
            (
                context and self.has_patterns,
                "the context quantiser needs gates that all signals share",
            ),
            (
                coding.filter_steps and not allows_filter,
                "the filter needs the context quantiser and a patch size that is a multiple of 4",
            ),
            (coding.step_range[0] >= coding.step_range[1], "coding.step_range must rise"),
            (signal.value_range and signal.value_range[0] >= signal.value_range[1], "signal.value_range must rise"),
        ]
        return [message for is_broken, message in rules if is_broken]


def parse_config(tree: Any) -> Config:
    try:
        config = msgspec.convert(tree, Config)
    except msgspec.ValidationError as error:
        raise ConfigError(str(error).replace("`$.", "`")) from None
    if conflicts := config.conflicts():
        raise ConfigError("; ".join(conflicts))
    return config
