"""The context quantiser: one step size in a whitened, sparse basis, with prediction and a learned entropy model."""

import functools
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from mscn_fast.codec.codes import Basis, Codes, Quantised
from mscn_fast.codec.quantisers import looks
from mscn_fast.codec.quantisers.readers import ContextReader, by_size
from mscn_fast.codec.quantisers.steps import step_setting, step_size
from mscn_fast.codec.space import CodeSpace
from mscn_fast.config import Config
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
    """Adds the tables that only the encoder reads."""
    costs = coding.costs_of(torch.stack([coding.SLOTS - tables["probability"], tables["probability"]]))
    inverses = {f"{plane}unturn": _inverse(tables[f"{plane}turn"]) for plane in PLANES if "order" in tables}
    return {**tables, "cost": costs, **inverses}


def quantise_grids(
    tables: coding.Tables,
    whitened: Tensor,
    settings: Sequence[int],
    search: Search,
    record: Decisions | None = None,
    tuning: Tuning | None = None,
) -> tuple[Grids, Tensor]:
    if len(set(settings)) == 1:  # spares a GPU two transfers
        steps = whitened.new_full((len(settings),), settings[0], dtype=torch.int32)
        scales = whitened.new_full((len(settings),), 256 / step_size(settings[0]))
    else:
        steps = torch.tensor(settings, dtype=torch.int32, device=whitened.device)
        scales = whitened.new_tensor([256 / step_size(setting) for setting in settings])
    return coding.quantise_context(tables, whitened, steps, scales, search, record, tuning)


class ContextCoder(ContextReader):
    """Its setting is the step-size index. A tile is one stream, which only with `has_lanes` may have several."""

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
        coding.check_context_tables(self.tables)
        # Some codes come in a basis that suits rounding already: the method's own, or that of the colour planes.
        needs_none, like = space.learner.method.has_own_basis or config.colour_pairs, torch.empty(0, device=device)
        basis = None if needs_none else Basis(tables, space.size, like)
        self.device = coding_device(device, self.tables)
        super().__init__({name: table.to(self.device) for name, table in self.tables.items()}, space.size, basis, like)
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

    def _search(self, codes: Codes, setting: int, effort: int, record: Decisions | None = None) -> tuple[Grids, Tensor]:
        settings = [setting] * len(codes.numbers)
        search, tuning = SEARCHES[effort], None
        if codes.contrast is not None and (tilt := looks.tilt_at(setting, self.finest)):
            search, tuning = looks.search_for(search), looks.tuning_for(codes.contrast, tilt)
        return quantise_grids(self._device_tables, codes.numbers, settings, search, record, tuning)

    def estimate(self, codes: Codes, setting: int, effort: int) -> Tensor:
        return self._search(codes, setting, effort)[1] / coding.COST_UNIT

    def quantise(self, parts: Sequence[Codes], setting: int, effort: int) -> Quantised:
        sizes, counts = [part.numbers.shape[1:3] for part in parts], [len(part.numbers) for part in parts]
        groups, joined, recorded = by_size(sizes), [], []
        for (rows, _), places in groups.items():
            codes = Codes.joined([parts[place] for place in places])
            record = Decisions.empty(codes.numbers)
            grids, costs = self._search(codes, setting, effort, record)
            joined.append(grids)
            recorded.append((record, costs, min(self._most_lanes, max(1, rows // 2))))

        def write() -> list[list[bytes]]:
            streams = dict(zip(groups, map(iter, coding.write_context(self._device_tables, recorded)), strict=True))
            return [[next(streams[size])] for size, count in zip(sizes, counts, strict=True) for _ in range(count)]

        return Quantised(write, functools.partial(self._shared_out, groups, joined, counts, [setting] * len(parts)))
