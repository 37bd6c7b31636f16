"""mscn encode."""

import gc
import math
import os
from collections import deque
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated

from typer import Exit, Option

from mscn_fast.bounded.limits import KINDS, error_in_words
from mscn_fast.cli import options
from mscn_fast.cli.console import naming_warnings
from mscn_fast.cli.paths import (
    STDIN,
    STDOUT,
    Job,
    check_streams,
    draft_for,
    encoded_paths,
    inputs_of,
    is_stdout,
    plan_jobs,
)
from mscn_fast.cli.startup import load_torch
from mscn_fast.cli.tally import Tally
from mscn_fast.codec.encoder.options import DEFAULT_EFFORT, EncodeOptions
from mscn_fast.core.files import Inputs, is_stream, refuse_existing
from mscn_fast.errors import ConfigError, is_out_of_memory, warn

if TYPE_CHECKING:
    from concurrent.futures import Future

    from mscn_fast.codec.encoder.bounded import Encoded
    from mscn_fast.codec.encoder.files import FileEncoder, Loaded


class _Encoding:
    def __init__(self, encoder: "FileEncoder", tally: Tally, force: bool, in_use: Inputs) -> None:
        self._encoder, self._tally, self._force, self._in_use = encoder, tally, force, in_use
        self._waiting: deque[tuple[Job, Loaded]] = deque()

    def _report(self, job: Job, size: int, points: int, errors: list[tuple[str, str]]) -> None:
        parts = [f"{size:,} bytes", *([f"{8 * size / points:.3f} bpp"] if points else [])]
        for name, error in errors:
            reached = f"largest error {error}" if error else "exact"
            parts.append(f"{name}: {reached}" if name else reached)
        if job.source is not STDIN and job.source.is_file() and size > (before := job.source.stat().st_size):
            warn(f"its {size:,} bytes are more than the original's {before:,}")
        self._tally.done(f"{job.source} -> {job.target}: {', '.join(parts)}", size)

    def _write(self, job: Job, encoded: "Encoded", loaded: "Loaded") -> None:
        points = math.prod(loaded.signal.values.shape[:-1])
        with draft_for(job.target, self._force) as draft:
            draft.write_bytes(encoded.told())
        is_relative = self._encoder.options.max_relative_error is not None
        errors = [] if encoded.max_error is None else [("", error_in_words(encoded.max_error, is_relative))]
        self._report(job, len(encoded.data), points, errors)

    def _take(self, job: Job, begun: "Future[Loaded] | None") -> Iterator["Loaded"]:
        """Gives the signal if it can go into a batch, and otherwise does the whole job."""
        encoder = self._encoder
        if not (self._force or job.target is STDOUT):
            refuse_existing(job.target)
        self._in_use.protect(job.target)
        with job.input() as given, encoder.opened(given) as source:
            if encoder.is_dataset(source):
                with draft_for(job.target, self._force) as draft, draft.open("wb") as file:
                    written = encoder.write_dataset(source, file)
                return self._report(job, *written)
            loaded = begun.result() if begun else encoder.read(source)
        if not encoder.is_batched(loaded):
            return self._write(job, encoder.encode_alone(loaded), loaded)
        self._waiting.append((job, loaded))
        yield loaded

    def _batched(self, jobs: list[Job]) -> Iterator["Loaded"]:
        ahead = self._encoder.read_ahead(
            jobs, lambda job: None if job.source is STDIN else job.source, lambda job: naming_warnings(job.source)
        )
        for job, begun in ahead:
            taken: list[Loaded] = []
            with self._tally.working_on(job.source):
                taken += self._take(job, begun)
            while taken:
                yield taken.pop()

    def _write_batches(self, signals: Iterator["Loaded"]) -> bool:
        """False if the memory ran out before the last."""
        try:
            for encoded in self._encoder.encode_batched(signals):
                job, loaded = self._waiting.popleft()
                with self._tally.working_on(job.source):
                    self._write(job, encoded, loaded)
        except Exception as error:
            if not (is_out_of_memory(error) and self._waiting):
                raise
        return not self._waiting

    def run(self, jobs: list[Job]) -> None:
        """Where a batch does not fit, its files go one at a time, so that only those fail that are too large."""
        signals = self._batched(jobs)
        while not self._write_batches(signals):
            gc.collect()  # the failed batch's tensors
            while self._waiting:
                job, loaded = self._waiting.popleft()
                with self._tally.working_on(job.source):
                    self._write(job, self._encoder.encode_alone(loaded), loaded)


def encode(
    inputs: options.Inputs,
    output: options.Output = None,
    quality: Annotated[float | None, Option("--quality", "-q", metavar="Q", help="0 to 100; by default 50.")] = None,
    bpp: Annotated[float | None, Option(metavar="B", help="Bits per pixel, met from below.")] = None,
    psnr: Annotated[float | None, Option(metavar="DB", help="PSNR in dB, met from above.")] = None,
    bits: Annotated[int | None, Option(metavar="N", help="3 to 8: the paper's quantiser at this many bits.")] = None,
    max_error: Annotated[
        list[str] | None, Option(metavar="[NAME=]E", help="No value is off by more, in its own units. 0 is lossless.")
    ] = None,
    max_relative_error: Annotated[
        list[str] | None, Option(metavar="[NAME=]E", help="The same as a share of each value, such as 0.01.")
    ] = None,
    max_range_error: Annotated[
        list[str] | None, Option(metavar="[NAME=]E", help="As a share of the range, by default for every variable.")
    ] = None,
    chunks: Annotated[
        list[str] | None, Option(metavar="DIM=N", help="The length of a NetCDF file's chunks along a dimension.")
    ] = None,
    tune: options.Tune = None,
    model: options.Model = None,
    effort: options.Effort = DEFAULT_EFFORT,
    quantiser: options.Quantiser = None,
    variables: options.Variables = None,
    resolution: Annotated[int | None, Option(metavar="N", help="Sample a mesh at N points a side.")] = None,
    metadata: Annotated[bool, Option("--metadata", help="Keep an image's EXIF and XMP.")] = False,
    keep_suffix: Annotated[
        bool, Option("--keep-suffix", help="Name the file photo.jpg.mscn, for `decode --format original`.")
    ] = False,
    max_pixels: options.MaxPixels = None,
    device: options.Device = "cpu",
    force: options.Force = False,
    skip_existing: options.SkipExisting = False,
    quiet: options.Quiet = False,
) -> None:
    """Compress files or folders to .mscn.

    Each INPUT is a file, a folder, or - for standard input. Under torchrun, the ranks share the files.
    """
    absolute, *shares = map(options.by_name, KINDS, (max_error, max_relative_error, max_range_error), [float] * 3)
    if None in (lengths := options.by_name("chunks", chunks, int) or {}):
        raise ConfigError("--chunks takes a dimension and a length, such as time=12")
    reading = tuple(variables or ()), resolution, metadata, max_pixels
    wanted = EncodeOptions(
        quality, bpp, psnr, bits, effort, quantiser, absolute, *reading, tune, shares[0], shares[1], lengths or None
    )
    check_streams(inputs, output, force, skip_existing)
    load_torch()
    from mscn_fast.codec.encoder.files import FileEncoder
    from mscn_fast.core.devices import claim_device
    from mscn_fast.training.run.distributed import World

    encoder, tally = FileEncoder(model, wanted, claim_device(device)), Tally(quiet)
    jobs = encoded_paths(plan_jobs(inputs, output, encoder.find, tally), tally, keep_suffix)
    world, in_use = World.of_torchrun(), inputs_of(jobs, model)
    jobs = jobs[world.rank :: world.size]
    tally.start(len(jobs), any(is_stdout(job.target) for job in jobs[:1]))
    exists = [skip_existing and os.path.lexists(job.target) and not is_stream(job.target) for job in jobs]
    tally.skip(sum(exists))
    with tally.showing_progress():
        _Encoding(encoder, tally, force, in_use).run(
            [job for job, is_done in zip(jobs, exists, strict=True) if not is_done]
        )
    raise Exit(tally.finish("photos" if encoder.takes_photos else "files"))
