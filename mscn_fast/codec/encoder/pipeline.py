"""Signals -> files, as a stream."""

import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from mscn_fast.codec.adaptation import adapt_signals
from mscn_fast.codec.codes import Codes, Quantised
from mscn_fast.codec.decoder.parsing import ParsedFile, with_details
from mscn_fast.codec.decoder.synthesis import synthesise_together
from mscn_fast.codec.encoder.bounded import Encoded
from mscn_fast.codec.encoder.filter_trial import aimed_past_filter, can_foresee
from mscn_fast.codec.encoder.forecast import Forecast, size_counts
from mscn_fast.codec.encoder.options import DEFAULT_QUALITY, EncodeOptions
from mscn_fast.codec.encoder.rate_control import Request, Trial, in_step, meet_target
from mscn_fast.codec.encoder.stacks import Parts, Stacks
from mscn_fast.codec.formats.container import DTYPES, Container, Header, pack, why_too_large
from mscn_fast.codec.formats.model_file import bundled_identities
from mscn_fast.codec.formats.side import oldest_version, write_side
from mscn_fast.codec.model import Model
from mscn_fast.codec.patch_network import can_serve
from mscn_fast.codec.precision import full_precision
from mscn_fast.codec.quantisers import looks
from mscn_fast.codec.quantisers.detail import write_details
from mscn_fast.codec.quantisers.steps import step_setting, step_size
from mscn_fast.codec.tiles import patch_counts
from mscn_fast.codec.transfer import batch_weight, batches, points_a_batch, points_at_once, prefetched, results_in_order
from mscn_fast.core.progress import tracked
from mscn_fast.errors import ConfigError, InputError
from mscn_fast.ops.coding.placement import pictures_suit_a_gpu
from mscn_fast.signals import Signal
from mscn_fast.signals.metrics import psnr

_PATCHES_AT_ONCE, _A_PATCH = 1 << 12, 256  # and the points that one counts as
_MOST_STEPS = 5000  # a symbol reaches a little further
_SMALLEST_PHOTO = 128  # pixels a side
_TRIALS = ((), (), (), (2,), (2, 2))  # by effort, those of the searches that go through the filter first


def check_signal(model: Model, signal: Signal) -> None:
    model.modality.check(signal)
    codes = (len(signal.values), math.prod(patch_counts(signal.grid, model.config.signal.patch)), model.space.size)
    if reason := why_too_large(signal.values.shape) or why_too_large(codes):
        raise InputError(f"the signal cannot be coded: {reason}")
    if signal.values.dtype.name not in DTYPES:
        raise InputError(f"values of type {signal.values.dtype} cannot be coded")


def _centred(parts: Parts) -> Parts:
    """With each item's contrast less its mean over all its tiles."""
    sums: dict[int, Tensor] = {}
    counts = {tiles.signal: tiles.items.stop for tiles, _ in sorted(parts, key=lambda part: part[0].items.stop)}
    for tiles, codes in parts:
        assert codes.contrast is not None
        own = sums.setdefault(tiles.signal, codes.contrast.new_zeros(2, counts[tiles.signal], 1, 1))[:, tiles.items]
        own[0] += codes.contrast.sum((1, 2), keepdim=True)
        own[1] += tiles.tile.rows * tiles.tile.columns
    means = {signal: total / count for signal, (total, count) in sums.items()}
    return [(tiles, x._replace(contrast=x.contrast - means[tiles.signal][tiles.items])) for tiles, x in parts]


class Encoder:
    """Through the network. Without `stores_side`, the decoder must be given the side data."""

    def __init__(self, model: Model, options: EncodeOptions, stores_side: bool = True) -> None:
        self.model, self.options, self._stores_side = model, options, stores_side
        self.quantiser = options.quantiser or ("uniform" if options.bits else model.config.coding.quantiser)
        if self.quantiser not in model.coders:
            raise ConfigError(f"the model's quantisers are {' and '.join(model.coders)}, not {self.quantiser!r}")
        self.coder = model.coders[self.quantiser]
        quality = DEFAULT_QUALITY if options.quality is None else options.quality
        self.setting = int(options.bits or self.coder.setting_for(quality))
        self._has_detail = self.quantiser == "context" and bool(model.config.signal.patch)
        if options.tune == "looks" and not (self._has_detail and model.modality.is_picture):
            raise ConfigError("tune='looks' needs a model for patches of pictures, and the context quantiser")

    def tunes(self, signal: Signal) -> bool:
        """Whether it is coded for looks. By default a photo is, unless a PSNR is asked for."""
        if self.options.tune is not None:
            return self.options.tune == "looks"
        config, is_large = self.model.config, min(signal.grid) >= _SMALLEST_PHOTO
        is_photo = signal.values.dtype.name == "uint8" and is_large and self.model.modality.is_picture
        is_for_photos = self._has_detail and (config.colour_pairs or self.model.identity in bundled_identities())
        return bool(is_photo and is_for_photos) and self.options.psnr is None

    def setting_for(self, signal: Signal, plain: int) -> int:
        """For about the size that the `plain` setting gives without tuning."""
        return looks.setting_like(plain, self.coder.finest) if self.tunes(signal) else plain

    def _tilt(self, tunes: bool, setting: int) -> int:
        return looks.tilt_at(setting, self.coder.finest) if tunes else 0

    def analyse(self, signals: Sequence[Signal], setting: int | None = None) -> Parts:
        """The inner loop, for signals that are tuned alike. For one `setting`, its result is smaller."""
        model = self.model
        for signal in signals:
            check_signal(model, signal)
        steps = model.learner.method.steps_for(int(self.options.effort))
        finest = step_size(self.coder.finest if setting is None else setting) * self._has_detail
        with full_precision(model.device):
            adapted = adapt_signals(
                model.space, model.modality, signals, steps, finest, tunes := self.tunes(signals[0])
            )
            total = sum(math.prod(signal.values.shape[:-1]) for signal in signals)
            parts = [
                (tiles, self.coder.analyse(codes)._replace(leftover=codes.leftover))
                for tiles, codes in tracked(adapted, lambda part: part[0].points, total, (0, 0.5))
            ]
            return _centred(parts) if tunes else parts

    def unclipped(self, parts: Parts, setting: int) -> int:
        """The setting, or a coarser one where a finer step would cut large numbers off. A picture has none so large."""
        if self.quantiser != "context" or self.model.modality.is_picture:
            return setting
        largest = max(float(codes.numbers.abs().max()) for _, codes in parts)
        return max(setting, step_setting(largest / _MOST_STEPS)) if largest > 0 else setting

    def _details(self, codes: Codes, setting: int) -> list[bytes]:
        signal, (grids, rows, columns, _) = self.model.config.signal, codes.numbers.shape
        assert codes.leftover is not None
        size = rows * columns * signal.patch_points * signal.channels
        slack = 2 ** (self._tilt(codes.contrast is not None, setting) / looks.FULL_TILT)  # it is the finest detail
        return write_details(codes.leftover, step_size(setting), grids, size, slack)

    def _quantised(self, parts: Sequence[Codes], settings: Sequence[int], effort: int) -> Quantised:
        aims = parts
        for trial_effort in _TRIALS[effort] if self._has_detail and can_foresee(self.model) else ():
            pairs = zip(parts, self.coder.quantise(aims, settings, trial_effort).decoded(), strict=True)
            aims = [aimed_past_filter(self.model, *pair) for pair in pairs]
        return self.coder.quantise(aims, settings, effort)

    def quantise(
        self,
        parts: Parts,
        setting: int | Mapping[int, int],
        effort: int | None = None,
        decoded: list[Codes] | None = None,
    ) -> Callable[[], list[list[bytes]]]:
        """Does the device's part, at one `setting` or at each signal's. The function that it returns gives each
        signal's streams.

        What a decoder would read of each part, but for its detail, is added to `decoded`.
        """
        jobs, on_cpu = list[Callable[[], list[list[bytes]]]](), self.model.device.type == "cpu"
        settings = [setting[tiles.signal] if isinstance(setting, Mapping) else setting for tiles, _ in parts]
        limit = _PATCHES_AT_ONCE if on_cpu else max(_PATCHES_AT_ONCE, points_a_batch(self.model.device) // _A_PATCH)
        pairs = zip((codes for _, codes in parts), settings, strict=True)
        turns = tracked(pairs, lambda _: 1, len(parts), (0.5, 0.5 if self.options.searches else 1))
        for batch in batches(turns, lambda pair: math.prod(pair[0].numbers.shape[:3]), limit):
            own, own_settings = zip(*batch, strict=True)
            quantised = self._quantised(own, own_settings, int(self.options.effort if effort is None else effort))
            # On the CPU there is nothing to overlap with, and streams are far smaller than their records.
            jobs.append(functools.partial(list, quantised.streams()) if on_cpu else quantised.streams)
            if decoded is not None:
                decoded += quantised.decoded()

        def collect() -> list[list[bytes]]:
            streams, grids = dict[int, list[bytes]](), itertools.chain.from_iterable(write() for write in jobs)
            for (tiles, codes), at in zip(parts, settings, strict=True):
                own: Iterable[list[bytes]] = itertools.islice(grids, tiles.item_count)
                if self._has_detail:
                    own = ([*each, detail] for each, detail in zip(own, self._details(codes, at), strict=True))
                streams.setdefault(tiles.signal, []).extend(itertools.chain.from_iterable(own))
            return list(streams.values())

        return collect

    def file(self, signal: Signal, side: bytes, setting: int, streams: Sequence[bytes]) -> bytes:
        detail, values = self._has_detail and any(streams[1::2]), signal.values
        tilt = self._tilt(self.tunes(signal), setting)
        header = Header(
            self.model.identity, self.quantiser, setting, values.shape, values.dtype.name, detail, tilt=tilt
        )
        streams = streams[::2] if self._has_detail and not detail else streams
        # A reader that can load the model can read a file of the model's version.
        return pack(header, side, streams, self.model.version, oldest_version(signal.side))

    def _side(self, signal: Signal) -> bytes:
        return write_side(signal.side, signal.values) if self._stores_side else b""

    def _psnrs(self, pairs: list[tuple[Signal, Signal]], files: list[bytes], decoded: list[Codes]) -> list[float]:
        """For each original and what the network was given of it."""
        decoder, limit = self.model.decoder, points_at_once(self.model.device)
        parsed = [
            ParsedFile.open(Container(file), decoder, signal.side, limit)
            for file, (_, signal) in zip(files, pairs, strict=True)
        ]
        results = synthesise_together(decoder, [*zip(parsed, with_details(parsed, decoded, decoder), strict=True)], 1.0)
        return [psnr(self.model.modality.coding_error(pair[0], x)) for pair, x in zip(pairs, results, strict=True)]

    def _forecasts(self, signals: Sequence[Signal], stacks: Stacks, parts: Parts) -> list[Forecast | None]:
        if not (self._has_detail and self.model.modality.is_picture):
            return [None] * len(signals)
        counts = torch.cat([size_counts(codes.numbers) for _, codes in parts]).cpu().numpy()
        totals = np.zeros((len(signals), counts.shape[1]))
        np.add.at(totals, [owner for tiles, _ in parts for owner in stacks.owners(tiles)], counts)
        facts = self.model.config.signal.channels, self.coder.finest, self.coder.coarsest, self.tunes(signals[0])
        return [Forecast(own / math.prod(x.values.shape[:-1]), *facts) for own, x in zip(totals, signals, strict=True)]

    def _searched(self, originals: Sequence[Signal], signals: Sequence[Signal], stacks: Stacks) -> list[Encoded]:
        whole, config, sides = self.analyse(stacks.signals), self.model.config.signal, [*map(self._side, signals)]
        parts = stacks.taken_apart(whole, config.patch_points * config.channels)

        def trials_of(settings: dict[int, int], effort: int) -> Iterator[Trial]:
            decoded = None if self.options.psnr is None else list[Codes]()
            streams = self.quantise([part for place in settings for part in parts[place]], settings, effort, decoded)()
            files = [
                self.file(signals[x], sides[x], settings[x], own) for x, own in zip(settings, streams, strict=True)
            ]
            if decoded is not None:
                return map(Trial, files, self._psnrs([(originals[x], signals[x]) for x in settings], files, decoded))
            points = (math.prod(signals[place].values.shape[:-1]) for place in settings)
            return (Trial(file, 8 * len(file) / own) for file, own in zip(files, points, strict=True))

        def make(requests: Mapping[int, Request]) -> dict[int, Trial]:
            calls = defaultdict[tuple[int, int], dict[int, int]](dict)
            for place, (wanted, effort) in requests.items():
                setting = self.unclipped(parts[place], wanted)
                calls[effort, 0 if self.coder.mixes_settings else setting][place] = setting
            with full_precision(self.model.device):
                made = (zip(own, trials_of(own, effort), strict=True) for (effort, _), own in calls.items())
                return dict(itertools.chain.from_iterable(made))

        lowest = self.setting_for(signals[0], self.coder.setting_for(0))
        forecasts = self._forecasts(signals, stacks, whole)
        return in_step([meet_target(self.options, self.coder, own, lowest) for own in forecasts], make)

    def _job(self, originals: Sequence[Signal]) -> Callable[[], list[Encoded]]:
        signals = [self.model.modality.for_network(signal) for signal in originals]
        stacks = Stacks(self.model.modality, signals, self.model.device)
        if self.options.searches:
            return functools.partial(list, self._searched(originals, signals, stacks))
        setting = self.setting_for(signals[0], self.setting)
        parts = self.analyse(stacks.signals, setting)
        if (unclipped := self.unclipped(parts, setting)) != setting and originals[1:]:
            return functools.partial(list, [self._job([alone])()[0] for alone in originals])
        streams = self.quantise(parts, setting := unclipped)
        return lambda: [
            Encoded(self.file(signal, self._side(signal), setting, own))
            for signal, own in zip(
                signals, stacks.shared_out(streams(), self.coder.streams_a_tile + self._has_detail), strict=True
            )
        ]

    def _job_of_any(self, signals: Sequence[Signal]) -> Callable[[], list[Encoded]]:
        model, points = self.model, sum(math.prod(signal.values.shape[:-1]) for signal in signals)
        if model.device.type != "cpu" and can_serve(model.config) and not pictures_suit_a_gpu(points):
            return Encoder(model.on(torch.device("cpu")), self.options, self._stores_side)._job_of_any(signals)
        kinds = list(map(self.tunes, signals))
        jobs = {
            kind: self._job(list(itertools.compress(signals, (own == kind for own in kinds)))) for kind in set(kinds)
        }

        def collect() -> list[Encoded]:
            files = {kind: iter(job()) for kind, job in jobs.items()}
            return [next(files[kind]) for kind in kinds]

        return collect

    def results(self, signals: Iterable[Signal], overlap: bool | None = None) -> Iterator[Encoded]:
        """With `overlap`, the default on a GPU, threads read the next batch and entropy-code the last meanwhile."""
        device = self.model.device
        overlap = device.type == "cuda" if overlap is None else overlap
        # On the CPU only small signals gain from sharing a batch.
        limit = points_a_batch(device) // (8 if device.type == "cpu" else 1)
        groups = batches(signals, lambda signal: batch_weight(signal.values.shape), limit)
        groups = prefetched(groups, overlap, device)
        for files in results_in_order(map(self._job_of_any, groups), overlap, device):
            yield from files

    def encode(self, signals: Iterable[Signal], overlap: bool | None = None) -> Iterator[bytes]:
        """The files of those `results`, with their warnings given."""
        return map(Encoded.told, self.results(signals, overlap))
