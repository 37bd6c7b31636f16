"""The stages, the jobs that each one has, and the rows that they give."""

from collections.abc import Callable
from typing import Any, NamedTuple

STAGES = ("kernels", "coders", "accelerate", "main", "timings", "sanitizer")
PRECISIONS = ("fp32", "tf32", "bf16")  # the job for tf32 also takes fp16, which has the same kernels
TURN = "turn"  # a job yields this before it times anything, and goes on when it has the machine to itself


class Network(NamedTuple):
    inputs: int
    width: int
    depth: int
    channels: int  # 0: it has no last, linear layer
    all_own: bool = False  # each signal has its own coordinates, weights and scales, and the outputs any cotangent
    last_resort: bool = False  # also in the tiling that serves when no other does
    activations: tuple[str, ...] = ()  # of each layer, if they are not sines
    has_jet: bool = False  # the jet's two passes are checked too


_OTHER_ACTIVATIONS = "cosine", "sigmoid", "gelu-tanh", "relu", "leaky-relu", "gaussian", "finer"
# Between them they launch every kernel but the Jacobian's, which tests/kernels/test_report.py holds.
NETWORKS = {
    "128x6": Network(2, 128, 6, 3),
    "odd 100x2": Network(17, 100, 2, 19, all_own=True),
    "64x6": Network(2, 64, 6, 3),
    "512x3": Network(2, 512, 3, 3),
    "odd 130x2": Network(135, 130, 2, 170, all_own=True),
    "odd 20x3": Network(17, 20, 3, 1, last_resort=True),
    "odd 20x2, tanh and SiLU": Network(2, 20, 2, 1, activations=("tanh", "silu"), has_jet=True),
    "128x3 of three axes": Network(3, 128, 3, 7, has_jet=True),
    "odd 130x2, GELU and softplus": Network(4, 130, 2, 1, activations=("gelu", "softplus"), has_jet=True),
    "32x7 of the other activations": Network(2, 32, 7, 3, activations=_OTHER_ACTIVATIONS),
    "one layer of 64": Network(64, 64, 1, 0),
    "one layer of 256": Network(3, 256, 1, 0),
}
_SMALL_NETWORK, _SMALL_JET = "odd 20x3", "odd 20x2, tanh and SiLU"


class Job(NamedTuple):
    """`function(setting, *arguments)` of a module here, which yields `Check`s."""

    stage: str
    function: str
    arguments: tuple[Any, ...] = ()
    tool: tuple[str, ...] = ()  # options of compute-sanitizer, if it runs under that

    def __str__(self) -> str:
        return " ".join(map(str, [self.function, *self.arguments, *self.tool[:2]]))


class Row(NamedTuple):
    stage: str
    case: str
    status: str  # "ok", "failed" or "skipped"
    note: str = ""
    figures: dict[str, float] = {}  # noqa: RUF012
    speeds: dict[str, float] = {}  # noqa: RUF012


class Result(NamedTuple):
    """What a check found. A rehearsal's `speeds` are dropped."""

    figures: dict[str, float] = {}  # noqa: RUF012
    speeds: dict[str, float] = {}  # noqa: RUF012
    fault: str | None = None
    note: str = ""


Check = tuple[str, Callable[[], Result]]


def jobs_for(stages: list[str], rehearses: bool) -> list[Job]:
    """Those that take longest come first."""
    widths, networks = ((16,), [_SMALL_NETWORK]) if rehearses else ((512, 256, 128, 64), list(NETWORKS))
    groups = [("meta-step", "decode", "gradient")] if rehearses else [("meta-step",), ("decode", "gradient")]
    memory, races = ("--tool", "memcheck"), ("--tool", "racecheck", "--kernel-name", "kns=mscn")
    jobs = [
        Job("main", "main_job.checks"),
        *(Job("timings", "timings.operators", (width, *kinds)) for kinds in groups for width in widths),
        Job("timings", "presets.checks"),
        Job("timings", "timings.accelerated", (widths[-2:][0],)),
        Job("timings", "timings.equations", (widths[-2:][0],)),
        Job("timings", "timings.photos"),
        *(Job("sanitizer", "passes.checks", (_SMALL_NETWORK, precision), memory) for precision in PRECISIONS),
        *[Job("sanitizer", "passes.checks", (_SMALL_JET, "bf16"), memory)] * (not rehearses),
        *(Job("sanitizer", "coders.checks", (), tool) for tool in (memory, races)),
        *(Job("accelerate", "dropin.checks", (width,)) for width in widths[::-2]),
        *(Job("kernels", "passes.checks", (network, precision)) for network in networks for precision in PRECISIONS),
        *[Job("kernels", "passes.checks", (_SMALL_JET, "fp32"))] * rehearses,
        Job("kernels", "jacobians.checks"),
        Job("coders", "coders.checks"),
    ]
    return [job for job in jobs if job.stage in stages]
