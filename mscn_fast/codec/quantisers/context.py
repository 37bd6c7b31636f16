"""The context quantiser: one step size in a whitened, sparse basis, with prediction and a learned entropy model."""

import math
from collections.abc import Callable, Mapping, Sequence

import torch
from torch import Tensor

from mscn_fast.codec.codes import Basis, Codes
from mscn_fast.config import Config
from mscn_fast.ops import coding
from mscn_fast.ops.coding import Grids, Record, Search
from mscn_fast.ops.coding_check import coding_device
from mscn_fast.ops.lanes import MOST_LANES

DEAD_ZONE = Search(rounding=88, price=0)
_PRICE = 20
SEARCHES = (
    DEAD_ZONE,
    Search(128, _PRICE),
    Search(128, _PRICE, 3),
    Search(128, _PRICE, 6, 3),
    Search(128, _PRICE, 16, 5),
)
_STEPS_AN_OCTAVE, _UNIT_STEP = 2048, 40960


def step_size(setting: int) -> float:
    return float(2 ** ((setting - _UNIT_STEP) / _STEPS_AN_OCTAVE))


def step_setting(size: float) -> int:
    return min(65535, max(0, round(_UNIT_STEP + _STEPS_AN_OCTAVE * math.log2(size))))


def with_costs(tables: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Adds the table that only the encoder reads."""
    return {
        **tables,
        "cost": coding.costs_of(torch.stack([coding.SLOTS - tables["probability"], tables["probability"]])),
    }


def quantise_grids(
    tables: coding.Tables, whitened: Tensor, settings: Sequence[int], search: Search, record: Record | None = None
) -> tuple[Grids, Tensor]:
    steps = torch.tensor(settings, dtype=torch.int32, device=whitened.device)
    scales = whitened.new_tensor([256 / step_size(setting) for setting in settings])
    return coding.quantise_context(tables, whitened, steps, scales, search, record)


class ContextCoder:
    """Its setting is the step-size index. A tile is one stream, which only with `has_lanes` may have several."""

    streams_a_tile = 1

    def __init__(
        self, config: Config, size: int, tables: Mapping[str, Tensor], device: torch.device, has_lanes: bool = False
    ) -> None:
        self._most_lanes = MOST_LANES if has_lanes else 1
        self.tables = with_costs({name: table for name, table in tables.items() if not table.is_floating_point()})
        coding.check_context_tables(self.tables)
        self.basis = None if config.is_preconditioned else Basis(tables, size, device)  # or else the codes' own serves
        self._network_device = device
        if tables["filters"].shape[1] != size:
            raise ValueError("the context tables do not match the code's size")
        self.device = coding_device(device, self.tables)
        self._device_tables = {name: table.to(self.device) for name, table in self.tables.items()}
        self.finest, self._lowest_quality = map(step_setting, config.coding.step_range)
        # A target may ask for less than quality 0.
        self.coarsest = step_setting(4 * config.coding.step_range[1])

    def setting_for(self, quality: float) -> int:
        return round(self._lowest_quality + (self.finest - self._lowest_quality) * quality / 100)

    def analyse(self, codes: Codes) -> Codes:
        numbers = codes.numbers if self.basis is None else self.basis.analyse(codes.numbers)
        return Codes(numbers.to(self.device))

    def synthesise(self, grids: Grids, setting: int) -> Codes:
        values, unit = grids.values.to(self._network_device, torch.float32).flatten(0, -2), step_size(setting) / 16
        numbers = values * unit if self.basis is None else self.basis.synthesise(values, unit)
        return Codes(numbers.view(grids.values.shape), activity=grids.symbols.count_nonzero(-1))

    def _costs(self, codes: Codes, setting: int, effort: int, record: Record | None = None) -> Tensor:
        settings = [setting] * len(codes.numbers)
        return quantise_grids(self._device_tables, codes.numbers, settings, SEARCHES[effort], record)[1]

    def estimate(self, codes: Codes, setting: int, effort: int) -> Tensor:
        return self._costs(codes, setting, effort) / coding.COST_UNIT

    def quantise(self, codes: Codes, setting: int, effort: int) -> Callable[[], list[list[bytes]]]:
        record, lanes = Record.empty(codes.numbers), min(self._most_lanes, max(1, codes.numbers.shape[1] // 2))
        costs = self._costs(codes, setting, effort, record)
        return lambda: [[stream] for stream in coding.write_context(self._device_tables, record, costs, lanes)]

    def read(self, streams: Sequence[bytes], setting: int, rows: int, columns: int) -> Codes:
        steps = torch.full((len(streams),), setting, dtype=torch.int32, device=self.device)
        return self.synthesise(coding.read_context(self._device_tables, streams, steps, rows, columns), setting)
