"""What the caller asks of the encoder."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral

from mscn_fast.bounded.limits import KINDS, Given, Limits
from mscn_fast.errors import ConfigError

DEFAULT_QUALITY, DEFAULT_EFFORT, HIGHEST_EFFORT = 50, 2, 4


@dataclass(frozen=True)
class EncodeOptions:
    quality: float | None = None
    bpp: float | None = None
    psnr: float | None = None
    bits: int | None = None  # the paper's quantiser at this many bits
    effort: int = DEFAULT_EFFORT
    quantiser: str | None = None
    max_error: Given = None
    variables: tuple[str, ...] = ()
    resolution: int | None = None
    metadata: bool = False
    max_pixels: int | None = None
    tune: str | None = None
    max_relative_error: Given = None
    max_range_error: Given = None
    chunks: Mapping[str, int] | None = None

    def __post_init__(self) -> None:
        given = [name for name in ("quality", "bpp", "psnr", "bits") if getattr(self, name) is not None]
        given += [kind for kind in KINDS if getattr(self, kind) is not None][:1]
        if len(given) > 1:
            raise ConfigError(f"give only one of {' and '.join(given)}")
        rules = {
            "quality must be from 0 to 100": self.quality is None or 0 <= self.quality <= 100,
            "bpp must be a positive number": self.bpp is None or 0 < self.bpp < math.inf,
            "psnr must be a positive number": self.psnr is None or 0 < self.psnr < math.inf,
            "bits must be from 3 to 8": self.bits is None or self.bits in range(3, 9),
            "bits belongs to the uniform quantiser": self.bits is None or self.quantiser in (None, "uniform"),
            f"effort must be a whole number from 0 to {HIGHEST_EFFORT}": self.effort in range(HIGHEST_EFFORT + 1),
            "chunks must give whole numbers from 1 up, or -1 for all, by the names of dimensions": self.chunks is None
            or (
                isinstance(self.chunks, Mapping)
                and all(isinstance(x, Integral) and (x > 0 or x == -1) for x in self.chunks.values())
            ),
            "max_error uses no quantiser": self.limits is None or self.quantiser is None,
            f"tune must be looks or psnr, not {self.tune!r}": self.tune in (None, "looks", "psnr"),
            "tune='looks' goes with neither bits nor max_error": self.tune != "looks"
            or not {"bits", *KINDS} & {*given},
            "resolution must be from 4 to 512": self.resolution is None or self.resolution in range(4, 513),
            "max_pixels must be positive": self.max_pixels is None or self.max_pixels > 0,
        }
        if broken := [message for message, holds in rules.items() if not holds]:
            raise ConfigError("; ".join(broken))

    @functools.cached_property
    def limits(self) -> Limits | None:
        """The bounds, if there are any."""
        return Limits.of(self.max_error, self.max_relative_error, self.max_range_error)

    @property
    def searches(self) -> bool:
        return self.bpp is not None or self.psnr is not None
