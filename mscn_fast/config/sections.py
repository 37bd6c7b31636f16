"""Every key of a preset, with its range and its default. docs/preset-keys.md explains them."""

from typing import TYPE_CHECKING, Annotated, Literal

import msgspec
from msgspec import Meta

from mscn_fast.config.choices import FORMS, METHODS

if TYPE_CHECKING:
    FormName = str
    MethodName = str
else:
    FormName = Literal[tuple(FORMS)]
    MethodName = Literal[("auto", *METHODS)]

Count = Annotated[int, Meta(ge=0, le=1 << 30)]
Positive = Annotated[int, Meta(ge=1, le=1 << 30)]
Amount = Annotated[float, Meta(ge=0, le=1e12)]
Finite = Annotated[float, Meta(ge=-1e38, le=1e38)]
Share = Annotated[float, Meta(ge=0, le=1)]
StepSize = Annotated[float, Meta(ge=1e-5, le=1e3)]
Weight = Annotated[float, Meta(ge=1, le=3)]
Steps = Annotated[int, Meta(ge=0, le=10_000)]


class Section(msgspec.Struct, frozen=True, forbid_unknown_fields=True, kw_only=True):
    pass


class SignalConfig(Section, frozen=True):
    modality: str = "image"
    patch: Annotated[int, Meta(ge=0, le=1024)] = 0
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
    extent: Annotated[tuple[tuple[Finite, Finite], ...], Meta(max_length=6)] = ()

    @property
    def patch_grid(self) -> tuple[int, ...]:
        return (self.patch,) * self.dimensions

    @property
    def patch_points(self) -> int:
        return int(self.patch**self.dimensions)


class NetworkConfig(Section, frozen=True):
    width: Annotated[int, Meta(ge=1, le=4096)] = 64
    depth: Annotated[int, Meta(ge=1, le=64)] = 6
    omega0: Annotated[float, Meta(gt=0, le=1e4)] = 30.0
    init: Literal["siren", "compact"] = "siren"
    frequency: Amount = 12.0
    offset: Finite = 0.5
    centred: bool = False
    block: Annotated[int, Meta(ge=1, le=64)] = 1


class AdaptationConfig(Section, frozen=True):
    method: MethodName = "auto"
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
    candidates: Annotated[float, Meta(ge=0, le=64)] = 0.0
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
