"""Any sources -> `.mscn` files, each by the way that suits it."""

import contextlib
import io
import itertools
import math
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import IO, Any, NamedTuple, TypeVar

import torch

from mscn_fast.bounded.limits import EXACT, OF_RANGE, Limit
from mscn_fast.codec.decoder.files import DecodedSignal, decode_files
from mscn_fast.codec.encoder import datasets, drawings
from mscn_fast.codec.encoder.bounded import Encoded, encode_bounded
from mscn_fast.codec.encoder.options import EncodeOptions
from mscn_fast.codec.encoder.pipeline import Encoder, check_signal
from mscn_fast.codec.encoder.rate_control import missed_bpp
from mscn_fast.codec.encoder.sources import check_kind, config_for_bound, find_any, known_suffixes, with_options
from mscn_fast.codec.formats.container import Container
from mscn_fast.codec.formats.model_file import bundled_identities
from mscn_fast.codec.formats.priors import ModelPrior, prior_of
from mscn_fast.codec.model import ModelLike, load_model
from mscn_fast.config import SignalConfig
from mscn_fast.core.files import naming
from mscn_fast.core.limits import check_points, most_points
from mscn_fast.core.spooling import is_file_object, spooled
from mscn_fast.errors import InputError, warn
from mscn_fast.netcdf import reading
from mscn_fast.netcdf.bounds import limits_by_variable
from mscn_fast.netcdf.from_xarray import is_xarray, name_of
from mscn_fast.signals import Modality, Signal
from mscn_fast.signals.fields.modality import SphereFields
from mscn_fast.signals.images.modality import as_indices, has_classes
from mscn_fast.signals.modality import as_signal
from mscn_fast.signals.signal import INDICES, LEFT_OUT, without

T = TypeVar("T")
_METADATA = ("exif", "xmp")
_READERS = min(16, os.cpu_count() or 1)


class Loaded(NamedTuple):
    modality: Modality
    signal: Signal
    has_classes: bool = False  # its values may be labels, which must not change
    is_drawn: bool = False  # lossless WebP may do better

    @property
    def drawing(self) -> Signal | None:
        return self.signal if self.is_drawn else None


class FileEncoder:
    """Signals are `read` and then encoded in batches. A NetCDF file is a *dataset*, and streams on its own."""

    def __init__(self, model: ModelLike, options: EncodeOptions, device: torch.device) -> None:
        self.options, self._network, self._config = options, None, None
        if options.limits is None or model is not None:
            model = load_model(model)
            self._config = model.config.signal
            self._network = Encoder(model.on(device), options) if options.limits is None else None
        self._model, self._device, self._tables = model, device, prior_of(model)
        self._own = with_options(self._config or SignalConfig(), options)
        self.takes_photos = self._network is not None and self._own.is_picture

    def find(self, path: Path) -> list[Path]:
        return self._own.find(path) if self._config else find_any(path)

    @contextlib.contextmanager
    def opened(self, source: Any) -> Iterator[Any]:
        """A file object becomes a path."""
        if is_file_object(source):
            with spooled(
                source, self._own.suffixes if self._network else (*self._own.suffixes, *known_suffixes())
            ) as path:
                yield path
        else:
            yield source

    def is_dataset(self, source: Any) -> bool:
        if self._network is None:
            return reading.is_netcdf(source)
        # A subclass may read in a way of its own.
        return type(self._own) is SphereFields and (isinstance(source, str | os.PathLike) or reading.is_netcdf(source))

    def _warn_of_unused_options(self, modality: Modality, signal: Signal) -> None:
        options, side = self.options, signal.side
        unused = {
            "variable applies only to NetCDF and .npz files": options.variables and not side.keys() & {"key", "netcdf"},
            "a .npz has one array that is coded with loss; the first variable was used": options.variables[1:]
            and "key" in side,
            "chunks applies only to NetCDF files": options.chunks,
            "resolution applies only to meshes": options.resolution and "frame" not in side,
            "metadata applies only to images": options.metadata and not modality.is_picture,
        }
        for message in (message for message, is_unused in unused.items() if is_unused):
            warn(message)

    def read(self, source: Any) -> Loaded:
        options = self.options
        modality = self._own if self._network else with_options(config_for_bound(source, self._config), options)
        with most_points(options.max_pixels), naming(source):
            if self._network:
                check_kind(source, modality)
            signal = as_signal(modality, source)
            check_points(math.prod(signal.values.shape[:-1]))
            if self._network:
                check_signal(self._network.model, signal)
                modality.check_match(signal)
        self._warn_of_unused_options(modality, signal)
        if LEFT_OUT in signal.side and self._network is None:
            warn(signal.side[LEFT_OUT].decode())
        signal = Signal(signal.values, without(signal.side, LEFT_OUT, *(() if options.metadata else _METADATA)))
        loaded = Loaded(modality, signal, modality.is_picture and self._has_classes(signal))
        return loaded._replace(is_drawn=self._may_be_drawing(loaded))

    def _limit_for(self, signal: Signal) -> Limit:
        """One array of a .npz is coded with loss, so that one may be named."""
        plain, named = self.options.limits or (EXACT, {})
        if not named:
            return plain or EXACT
        if list(named) != [signal.side.get("key", b"").decode()]:
            raise InputError(f"it holds one signal, so give one bound, without a name such as {next(iter(named))!r}")
        return next(iter(named.values()))

    def _has_classes(self, signal: Signal) -> bool:
        """A palette counts as classes, unless a quality was asked for. A model that a user trained knows its data."""
        options = self.options
        is_own = self._network and self._network.model.identity not in bundled_identities()
        if options.bits or options.quantiser or is_own:
            return False
        return has_classes(signal, trusts_a_palette=options.quality is None and not options.searches)

    def _or_drawing(self, signal: Signal | None, encoded: Encoded) -> Encoded:
        is_exact = encoded.max_error is not None
        smaller = signal and drawings.as_webp(signal, len(encoded.data), int(self.options.effort), is_exact)
        return Encoded(smaller, 0.0) if smaller else encoded

    def _may_be_drawing(self, loaded: Loaded) -> bool:
        names_a_quantiser = self.options.bits or self.options.quantiser
        return not names_a_quantiser and drawings.may_be_drawing(loaded.modality, loaded.signal, loaded.has_classes)

    def _searched(self, network: Encoder, loaded: Loaded) -> Encoded:
        """A drawing that comes back exactly has missed no target."""
        [lossy], bpp, points = network.results([loaded.signal], False), self.options.bpp, math.prod(loaded.signal.grid)
        allowed, effort = (bpp or 0) * points / 8, int(self.options.effort)
        exact = loaded.drawing and drawings.as_webp(loaded.signal, max(allowed, len(lossy.data)), effort, False)
        if not exact:
            return lossy
        return Encoded(exact, 0.0, missed_bpp(bpp, 8 * len(exact) / points) if bpp and len(exact) > allowed else "")

    def _is_checked(self, loaded: Loaded) -> bool:
        model = self._network.model if self._network else None
        may_stall = model is not None and model.learner.method.may_stall and model.learner.surface is not None
        return may_stall or loaded.modality.checks_result(loaded.signal)

    def is_batched(self, loaded: Loaded) -> bool:
        """Other signals are encoded alone, so that a warning or a refusal is of that one."""
        return self._network is not None and not (
            (self.options.searches and loaded.is_drawn) or loaded.has_classes or self._is_checked(loaded)
        )

    def encode_alone(self, loaded: Loaded) -> Encoded:
        if loaded.has_classes and not self.options.searches:
            signal = as_indices(loaded.signal) if INDICES in loaded.signal.side else loaded.signal
            encoded = encode_bounded(loaded.modality, signal, EXACT, ModelPrior(), int(self.options.effort))
            return self._or_drawing(signal if self._may_be_drawing(loaded._replace(signal=signal)) else None, encoded)
        if self._network is None:
            encoded = encode_bounded(
                *loaded[:2], self._limit_for(loaded.signal), self._tables, int(self.options.effort)
            )
            encoded = self._or_drawing(loaded.drawing, encoded)
        else:
            encoded = self._searched(self._network, loaded)
        if loaded.has_classes and encoded.max_error is None:
            warn("it looks like a map of class labels, and those will change; without a target they are kept exactly")
        if self._is_checked(loaded):
            [decoded] = decode_files([Container(encoded.data)], self._model, 1.0, self._device)
            assert isinstance(decoded, DecodedSignal)
            loaded.modality.check_result(loaded.signal, decoded.signal)
        return encoded

    def encode_batched(self, signals: Iterable[Loaded]) -> Iterator[Encoded]:
        waiting = deque[Signal | None]()

        def take(loaded: Loaded) -> Signal:
            waiting.append(loaded.drawing)
            return loaded.signal

        if self._network is None:
            yield from map(self.encode_alone, signals)
            return
        for encoded in self._network.results(map(take, signals)):
            yield self._or_drawing(waiting.popleft(), encoded)

    def write_dataset(self, source: Any, file: IO[bytes]) -> datasets.Written:
        options = self.options
        fields = self._own if isinstance(self._own, SphereFields) else SphereFields(SignalConfig())
        with naming(source), reading.opened(source) as opened:
            with most_points(options.max_pixels):
                check_points(sum(variable.size for variable in opened.schema.variables))
            if options.resolution:
                warn("resolution applies only to meshes")
            is_one_array = is_xarray(source) and not hasattr(source, "data_vars") and source.dtype.kind in "biuf"
            names = options.variables or ((name_of(source),) if is_one_array else ())
            own, limits = fields.config.quantity, options.limits
            if limits is not None:
                if limits.plain is None:
                    names = options.variables
                elif not names and limits.plain.kind != OF_RANGE and self._config and self._config.variable:
                    names = (self._config.variable,)
                return datasets.write_bounded(
                    opened, limits_by_variable(opened.schema, limits, names, own), self._tables, options, file
                )
            assert self._network is not None
            chosen = fields.variables(opened.schema, names)
            written = datasets.write_through_network(opened, chosen, self._network, file)
        if own and not options.variables and chosen[0].name != own:
            warn(f"the model was trained on {own}, and this is {chosen[0].label}")
        return written

    def read_ahead(
        self, jobs: Iterable[T], source_of: Callable[[T], Any], around: Callable[[T], Any] = contextlib.nullcontext
    ) -> Iterator[tuple[T, Future[Loaded] | None]]:
        """For a GPU, threads read the next image files, each in the context `around` its job. Other jobs get None."""

        def read(job: T) -> Loaded:
            with around(job):
                return self.read(source_of(job))

        if self._device.type != "cuda" or not self.takes_photos:
            yield from zip(jobs, itertools.repeat(None))
            return
        with ThreadPoolExecutor(_READERS) as pool:
            begun = deque[tuple[T, Future[Loaded] | None]]()
            for job in jobs:
                is_file = isinstance(source_of(job), str | os.PathLike) and os.path.isfile(source_of(job))
                begun.append((job, pool.submit(read, job) if is_file else None))
                while len(begun) > _READERS * is_file:
                    yield begun.popleft()
            yield from begun

    def _loaded_or_file(self, source: Any, begun: Future[Loaded] | None) -> Loaded | bytes:
        with self.opened(source) as own:
            if not self.is_dataset(own):
                loaded = begun.result() if begun else self.read(own)
                return loaded if self.is_batched(loaded) else self.encode_alone(loaded).told()
            self.write_dataset(own, file := io.BytesIO())
            return file.getvalue()

    def encode(self, sources: Iterable[Any]) -> Iterator[bytes]:
        read = itertools.starmap(self._loaded_or_file, self.read_ahead(sources, lambda source: source))
        for is_file, run in itertools.groupby(read, lambda each: isinstance(each, bytes)):
            yield from run if is_file else (encoded.told() for encoded in self.encode_batched(run))  # type: ignore[arg-type,misc]
