"""The one calling convention of the fused backends."""

from collections.abc import Iterable, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

from mscn_fast.core.activations import Activations

T = TypeVar("T")

# A slot is a place in `Operands.flat()`. The sine layers' weights follow these, and then their biases.
COORDS, SHIFTS, SCALES, HEAD, HEAD_BIAS, TARGETS, COTANGENT, WEIGHTS = range(8)
FORWARD, GRADIENT, CURVATURE = range(3)
MOST_JET_AXES = 4


class Operands(NamedTuple, Generic[T]):
    """A network and an objective, or their directions or gradients. An axis written B? is absent where signals share.

    A hidden layer computes f(omega0 * (scale * (weight x) + bias + shift)). By default f is the sine.
    With `targets`, the objective is sum_b cotangent[b] * MSE_b, and an absent cotangent is all ones.
    Without them it is <cotangent, outputs>.

    Directions and gradients of `coords` and `head_bias` always have the axis B. `biases` have
    none of their own: a bias moves the network exactly as a shift does.
    """

    coords: T  # [B?, N, D]
    shifts: T  # [B, ...]: a number for each unit of each sine layer, in order
    scales: T | None  # like the shifts
    head: T | None  # [B?, C, W]; without one, the outputs are the last sines
    head_bias: T | None  # [B?, C]
    targets: T | None  # [B, N, C]
    cotangent: T | None  # [B] or [B, N, C]
    weights: Sequence[T]  # [B?, outputs, inputs] for each sine layer
    biases: Sequence[T]  # [B?, outputs]

    def flat(self) -> tuple[Any, ...]:
        return (*self[:WEIGHTS], *self.weights, *self.biases)


def unflatten(slots: Sequence[Any]) -> Operands[Any]:
    coords, shifts, scales, head, head_bias, targets, cotangent, *layers = slots
    depth = len(layers) // 2
    return Operands(coords, shifts, scales, head, head_bias, targets, cotangent, layers[:depth], layers[depth:])


def with_cotangent(slots: Sequence[Any], cotangent: Any) -> list[Any]:
    return [*slots[:COTANGENT], cotangent, *slots[COTANGENT + 1 :]]


class Request(NamedTuple):
    """One pass over a network.

    FORWARD gives the outputs or the losses. GRADIENT gives the objective's gradient, and CURVATURE
    the gradient of its derivative along a direction, each for the slots in `wanted`.

    In a *jet*, each channel of the outputs and of their cotangent is followed by its derivatives by the D coordinates,
    and then by its D * D second ones. A jet has no curvature pass.
    """

    order: int
    wanted: tuple[int, ...]  # ascending
    omega0: float
    precision: str
    backend: str
    may_fall_back: bool
    prunes_zeros: bool = False  # a second derivative that is zero everywhere comes back as None, as from autograd
    pools_shifts: bool = False  # of the shifts' gradient, only the sum over signals will be read
    activations: Activations = ()
    is_jet: bool = False

    @property
    def is_last(self) -> bool:
        """Whether no pass is this one's derivative."""
        return self.order + self.is_jet == CURVATURE


def has_jet(operands: Operands[Any]) -> bool:
    """Whether the kernels can give this network's."""
    is_plain = operands.head is not None and operands.scales is None and operands.targets is None
    return is_plain and operands.coords.shape[-1] <= MOST_JET_AXES


def jet_entries(axes: int) -> int:
    return 1 + axes + axes * axes


def output_shapes(request: Request, shapes: Operands[Any]) -> list[tuple[int, ...]]:
    signals, points = shapes.shifts[0], shapes.coords[-2]
    channels = (shapes.weights[-1] if shapes.head is None else shapes.head)[-2]
    if request.order == FORWARD:
        width = channels * (jet_entries(shapes.coords[-1]) if request.is_jet else 1)
        return [(signals, points, width) if shapes.targets is None else (signals,)]
    slots = shapes._replace(coords=(signals, points, shapes.coords[-1]), head_bias=(signals, channels)).flat()
    return [tuple(slots[slot]) for slot in request.wanted]


def split(request: Request, slots: Sequence[Any]) -> tuple[Sequence[Any], Sequence[Any]]:
    """The values, and the directions that follow them in the curvature pass."""
    count = len(slots) // 2 if request.order == CURVATURE else len(slots)
    return slots[:count], slots[count:]


def spread(present: Sequence[Any], entries: Iterable[Any]) -> list[Any]:
    """The entries in turn where `present` is true, and None elsewhere."""
    remaining = iter(entries)
    return [next(remaining) if here else None for here in present]
