"""What the caller asks of the encoder."""

import math
from dataclasses import dataclass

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
    max_error: float | None = None
    variables: tuple[str, ...] = ()
    resolution: int | None = None
    metadata: bool = False
    max_pixels: int | None = None
    tune: str | None = None

    def __post_init__(self) -> None:
        given = [name for name in ("quality", "bpp", "psnr", "bits", "max_error") if getattr(self, name) is not None]
        if len(given) > 1:
            raise ConfigError(f"give only one of {' and '.join(given)}")
        rules = {
            "quality must be from 0 to 100": self.quality is None or 0 <= self.quality <= 100,
            "bpp must be a positive number": self.bpp is None or 0 < self.bpp < math.inf,
            "psnr must be a positive number": self.psnr is None or 0 < self.psnr < math.inf,
            "bits must be from 3 to 8": self.bits is None or self.bits in range(3, 9),
            "bits belongs to the uniform quantiser": self.bits is None or self.quantiser in (None, "uniform"),
            f"effort must be a whole number from 0 to {HIGHEST_EFFORT}": self.effort in range(HIGHEST_EFFORT + 1),
            "max_error must be 0 or a positive number": self.max_error is None or 0 <= self.max_error < math.inf,
            "max_error uses no quantiser": self.max_error is None or self.quantiser is None,
            f"tune must be looks or psnr, not {self.tune!r}": self.tune in (None, "looks", "psnr"),
            "tune='looks' goes with neither bits nor max_error": self.tune != "looks"
            or not {"bits", "max_error"} & {*given},
            "resolution must be from 4 to 512": self.resolution is None or self.resolution in range(4, 513),
            "max_pixels must be positive": self.max_pixels is None or self.max_pixels > 0,
        }
        if broken := [message for message, holds in rules.items() if not holds]:
            raise ConfigError("; ".join(broken))

    @property
    def searches(self) -> bool:
        return self.bpp is not None or self.psnr is not None
