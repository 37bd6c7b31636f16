"""The context quantiser: one step size in a whitened, sparse basis, with prediction and a learned entropy model."""

import functools
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from mscn_fast.codec.codes import Basis, Codes, Quantised
from mscn_fast.codec.quantisers import looks
from mscn_fast.codec.quantisers.readers import ContextReader, by_size
from mscn_fast.codec.quantisers.steps import step_setting, step_size
from mscn_fast.codec.space import CodeSpace
from mscn_fast.config import Config
from mscn_fast.core.arrays import beside
from mscn_fast.ops.coding import operators as coding
from mscn_fast.ops.coding.cuda_check import coding_device
from mscn_fast.ops.coding.lanes import MOST_LANES
from mscn_fast.ops.coding.operators import Decisions, Grids, Search, Tuning

DEAD_ZONE = Search(rounding=88, price=0)
_PRICE = 20
SEARCHES = (
    DEAD_ZONE,
    Search(128, _PRICE),
    Search(128, _PRICE, 3),
    Search(128, _PRICE, 6),
    Search(128, _PRICE, 12, 8),
)
PLANES = ("", "colour_")  # how the names of their tables begin
TURN_UNIT = 1 << 13


def _inverse(turn: Tensor) -> Tensor:
    inverse: Tensor = torch.linalg.inv_ex(turn.double() / TURN_UNIT)[0]
    return (inverse * TURN_UNIT).nan_to_num().round().clamp(-32767, 32767).short().contiguous()


def with_costs(tables: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Checks them, and adds those that only the encoder reads, and the packed ones."""
    costs = coding.costs_of(torch.stack([coding.SLOTS - tables["probability"], tables["probability"]]))
    inverses = {f"{plane}unturn": _inverse(tables[f"{plane}turn"]) for plane in PLANES if "order" in tables}
    return coding.with_packed({**tables, "cost": costs, **inverses})


def _each(numbers: Sequence[float], like: Tensor, dtype: str) -> Tensor:
    if len(set(numbers)) == 1:  # spares a GPU a transfer
        return like.new_full((len(numbers),), numbers[0], dtype=getattr(torch, dtype))
    moved: Tensor = beside(np.array(numbers, dtype), like)
    return moved


def quantise_grids(
    tables: coding.Tables,
    whitened: Tensor,
    settings: Sequence[int],
    search: Search,
    record: Decisions | None = None,
    tuning: Tuning | None = None,
) -> tuple[Grids, Tensor]:
    steps = _each(settings, whitened, "int32")
    scales = _each([256 / step_size(setting) for setting in settings], whitened, "float32")
    return coding.quantise_context(tables, whitened, steps, scales, search, record, tuning)


class ContextCoder(ContextReader):
    """Its setting is the step-size index. A tile is one stream, which only with `has_lanes` may have several."""

    mixes_settings = True

    def __init__(
        self,
        config: Config,
        space: CodeSpace,
        tables: Mapping[str, Tensor],
        device: torch.device,
        has_lanes: bool = False,
    ) -> None:
        self._most_lanes = MOST_LANES if has_lanes else 1
        self.tables = with_costs({name: table for name, table in tables.items() if not table.is_floating_point()})
        # Some codes come in a basis that suits rounding already: the method's own, or that of the colour planes.
        needs_none, like = space.learner.method.has_own_basis or config.colour_pairs, torch.empty(0, device=device)
        basis = None if needs_none else Basis(tables, space.size, like)
        self.device = coding_device(device, self.tables)
        moved = {name: table.to(self.device) for name, table in self.tables.items() if self.device.type != "cpu"}
        super().__init__(self.tables, space.size, basis, like, moved)
        self.finest, self._lowest_quality = map(step_setting, config.coding.step_range)
        # A target may ask for less than quality 0.
        self.coarsest = step_setting(4 * config.coding.step_range[1])

    def setting_for(self, quality: float) -> int:
        return round(self._lowest_quality + (self.finest - self._lowest_quality) * quality / 100)

    def analyse(self, codes: Codes) -> Codes:
        numbers = codes.numbers if self.basis is None else self.basis.analyse(codes.numbers)
        return Codes(
            numbers.to(self.device), contrast=None if codes.contrast is None else codes.contrast.to(self.device)
        )

    def _tilt(self, codes: Codes, setting: int) -> int:
        return 0 if codes.contrast is None else looks.tilt_at(setting, self.finest)

    def _search(
        self, place: int, codes: Codes, settings: list[int], effort: int, records: bool = False
    ) -> tuple[Grids, Tensor, Decisions | None]:
        """Either all of the grids have a tilt at their `settings`, or none."""
        tables, search, tuning = self._tables[place], SEARCHES[effort], None
        numbers, tilts = beside(codes.numbers, tables["filters"]), [self._tilt(codes, setting) for setting in settings]
        if any(tilts):
            search = looks.search_for(search)
            tuning = looks.tuning_for(beside(codes.contrast, numbers), _each(tilts, numbers, "int32"))
        record = Decisions.empty(numbers) if records else None
        return *quantise_grids(tables, numbers, settings, search, record, tuning), record

    def estimate(self, codes: Codes, setting: int, effort: int) -> Tensor:
        return self._search(-1, codes, [setting] * len(codes.numbers), effort)[1] / coding.COST_UNIT

    def quantise(self, parts: Sequence[Codes], settings: Sequence[int], effort: int) -> Quantised:
        kinds = [(*x.numbers.shape[1:3], self._tilt(x, own) > 0) for x, own in zip(parts, settings, strict=True)]
        groups, counts, joined, recorded, where = by_size(kinds), [len(part.numbers) for part in parts], [], [], []
        for (rows, columns, _), places in groups.items():
            own = [settings[place] for place in places for _ in range(counts[place])]
            where.append(self._place_for(len(own), rows, columns, rows))
            grids, costs, record = self._search(where[-1], Codes.joined([parts[x] for x in places]), own, effort, True)
            joined.append(grids)
            recorded.append((record, costs, min(self._most_lanes, max(1, rows // 2))))

        def write() -> list[list[bytes]]:
            streams = dict(zip(groups, map(iter, self._in_places(coding.write_context, recorded, where)), strict=True))
            return [[next(streams[kind])] for kind, count in zip(kinds, counts, strict=True) for _ in range(count)]

        return Quantised(write, functools.partial(self._shared_out, groups, joined, counts))
