"""The paper's quantiser: 3 to 8 bits over a clipped range, with the training set's histogram as entropy model."""

import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from mscn_fast.codec.codes import Codes, Quantised
from mscn_fast.codec.quantisers.readers import BITS, UniformReader
from mscn_fast.codec.space import CodeSpace
from mscn_fast.codec.transfer import download
from mscn_fast.config import Config
from mscn_fast.ops.coding import operators as coding
from mscn_fast.ops.coding.cuda_check import coding_device


def frequencies_of(counts: Tensor) -> Tensor:
    """Rows of counts -> rows of positive integers that sum to 2^15."""
    smoothed = counts.double() + 0.5
    frequencies = (smoothed / smoothed.sum(-1, keepdim=True) * (coding.SLOTS - counts.shape[-1])).floor() + 1
    spare = coding.SLOTS - frequencies.sum(-1, keepdim=True)
    return frequencies.scatter_add(-1, frequencies.argmax(-1, keepdim=True), spare).int()


def fit_uniform_tables(config: Config, codes: Codes, are_in_a_basis: bool = False) -> dict[str, Tensor]:
    numbers = codes.numbers.flatten(0, -2)
    mean, variance = coding.moments(numbers)
    # With patterns a column is no one slot, and a few signals say little about each of many weights.
    if codes.pattern is not None or len(numbers) < 32:
        overall = mean.mean()
        variance = ((variance + mean.square()).mean() - overall**2).expand(len(mean))
        mean = overall.expand(len(mean))
    elif are_in_a_basis:
        # The basis was fitted to these very codes, so new ones are larger along its last axes, and would be clipped.
        trusted = min(len(numbers) // 8, len(variance) // 2)
        variance = variance.clamp_min(variance.sort(descending=True).values[trusted])
    deviation = variance.clamp_min(1e-6 * float(variance.mean()) + 1e-30).sqrt()
    tables = {"mean": mean.float(), "deviation": deviation.float()}
    for bits in BITS:
        symbols = coding.quantise_uniform(numbers, tables["mean"], tables["deviation"], config.coding.clip, bits)
        tables[f"frequencies{bits}"] = frequencies_of(coding.histogram(symbols)[None, : 1 << bits])
    if codes.pattern is not None:
        opened = codes.pattern.flatten(0, -2).sum(0)
        tables["pattern"] = frequencies_of(torch.stack([len(numbers) - opened, opened], 1))
    return tables


class UniformCoder(UniformReader):
    """Its setting is the number of bits."""

    coarsest, finest, mixes_settings = BITS[0], BITS[-1], False

    def __init__(self, config: Config, space: CodeSpace, tables: Mapping[str, Tensor], device: torch.device) -> None:
        self.device, self._usual = coding_device(device), config.coding.bits
        like = torch.empty(0, device=self.device)
        super().__init__(tables, space.size, space.slots * space.has_patterns, config.coding.clip, like)

    def setting_for(self, quality: float) -> int:
        """Quality 50 is the preset's own number of bits."""
        end = self.finest if quality > 50 else self.coarsest
        return round(self._usual + (end - self._usual) * abs(quality - 50) / 50)

    def analyse(self, codes: Codes) -> Codes:
        return codes._replace(numbers=codes.numbers.to(self.device))

    def _symbols(self, codes: Codes, bits: int) -> Tensor:
        return coding.quantise_uniform(codes.numbers.flatten(0, -2), *self._moments, self.clip, bits)

    def estimate(self, codes: Codes, setting: int, effort: int = 0) -> Tensor:
        costs = coding.estimate_static(self._symbols(codes, setting), self.tables[f"frequencies{setting}"])
        if codes.pattern is not None:
            costs += coding.estimate_static(codes.pattern.flatten(0, -2).byte().to(self.device), self.tables["pattern"])
        return costs.view(len(codes.numbers), -1).sum(1) / coding.COST_UNIT

    def quantise(self, parts: Sequence[Codes], settings: Sequence[int], effort: int) -> Quantised:
        [setting] = set(settings)
        patches = [math.prod(part.numbers.shape[1:3]) for part in parts for _ in range(len(part.numbers))]
        codes = Codes.joined([part.shaped(math.prod(part.numbers.shape[:3])) for part in parts])
        symbols = {f"frequencies{setting}": self._symbols(codes, setting)}
        if codes.pattern is not None:
            symbols = {"pattern": codes.pattern.byte()} | symbols
        wait, tables = download(*symbols.values()), [self.tables[name] for name in symbols]

        def write() -> list[list[bytes]]:
            grids = zip(*(each.split(patches) for each in wait()), strict=True)
            return [list(map(coding.write_static, grid, tables)) for grid in grids]

        def decoded() -> list[Codes]:
            numbers = coding.dequantise_uniform(symbols[f"frequencies{setting}"], *self._moments, self.clip, setting)
            shares = numbers.split([math.prod(part.numbers.shape[:3]) for part in parts])
            return [Codes(own.view_as(part.numbers), part.pattern) for own, part in zip(shares, parts, strict=True)]

        return Quantised(write, decoded)
