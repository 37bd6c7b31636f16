"""mscn encode and mscn decode."""

import math
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit, Option

from mscn_fast.cli import options
from mscn_fast.cli.console import EXPECTED_ERRORS, say, showing_warnings
from mscn_fast.cli.paths import Failures, Job, decoded_path, encoded_paths, plan_jobs
from mscn_fast.codec.encoder.options import DEFAULT_EFFORT, EncodeOptions
from mscn_fast.codec.formats.container import Container
from mscn_fast.errors import InputError
from mscn_fast.files import atomic, files_at, refuse_existing, write_bytes

if TYPE_CHECKING:
    from mscn_fast.codec.encoder.pipeline import Encoder
    from mscn_fast.signals import Signal

Inputs = Annotated[list[Path], Argument(metavar="INPUT...", help="Files or folders.")]
Output = Annotated[
    str | None,
    Option("--output", "-o", metavar="OUT", help="A file, or a folder for several. By default beside the input."),
]


def _encode_jobs(encoder: "Encoder", jobs: list[Job], force: bool, failures: Failures) -> None:
    from mscn_fast.codec.encoder.pipeline import check_signal

    waiting: deque[tuple[Job, int]] = deque()

    def readable() -> Iterator["Signal"]:
        for job in jobs:
            try:
                if not force:
                    refuse_existing(job.target)
                if job.target.exists() and job.target.samefile(job.source):
                    raise InputError("the output is the input itself")
                with showing_warnings(job.source):
                    signal = encoder.model.modality.read(job.source)
                check_signal(encoder.model, signal)
            except EXPECTED_ERRORS as error:
                failures.add(error, job.source)
                continue
            waiting.append((job, math.prod(signal.values.shape[:-1])))
            yield signal
            del signal

    for data in encoder.encode(readable()):
        job, points = waiting.popleft()
        try:
            write_bytes(job.target, data, force=force)
            say(f"{job.source} -> {job.target}: {len(data):,} bytes, {8 * len(data) / points:.3f} bpp")
        except OSError as error:
            failures.add(error, job.source)


def encode(
    inputs: Inputs,
    output: Output = None,
    quality: Annotated[float | None, Option(help="0 to 100; by default 50.")] = None,
    bpp: Annotated[float | None, Option(help="Bits per pixel, met from below.")] = None,
    psnr: Annotated[float | None, Option(help="PSNR in dB, met from above.")] = None,
    bits: Annotated[int | None, Option(help="3 to 8: the paper's quantiser at this many bits.")] = None,
    model: options.Model = None,
    effort: options.Effort = DEFAULT_EFFORT,
    quantiser: options.Quantiser = None,
    device: options.Device = "cpu",
    force: options.Force = False,
) -> None:
    """Compress files or folders to .mscn. Under torchrun, the ranks share the files."""
    wanted = EncodeOptions(quality, bpp, psnr, bits, effort, quantiser)
    from mscn_fast.codec.encoder.pipeline import Encoder
    from mscn_fast.codec.model import load_model
    from mscn_fast.devices import claim_device
    from mscn_fast.training.distributed import World

    encoder, failures = Encoder(load_model(model).on(claim_device(device)), wanted), Failures()
    jobs = encoded_paths(plan_jobs(inputs, output, encoder.model.modality.find, failures), failures)
    world = World.from_environment()
    jobs = jobs[world.rank :: world.size]
    if wanted.searches:  # one at a time, so that a missed target is told with its file's name
        for job in jobs:
            with showing_warnings(job.source):
                _encode_jobs(encoder, [job], force, failures)
    else:
        _encode_jobs(encoder, jobs, force, failures)
    raise Exit(1 if failures.count else 0)


def _coded_files(path: Path) -> list[Path]:
    return files_at(path, (".mscn",))


def _decode_job(job: Job, model: str | None, scale: float, device: str, force: bool, written: set[Path]) -> Path:
    data = job.source.read_bytes()
    Container(data)  # a damaged file is refused before torch is loaded
    if job.named and not force:
        refuse_existing(job.target)
    from mscn_fast.codec.decoder.pipeline import decode_signals
    from mscn_fast.devices import claim_device

    [(used, signal)] = decode_signals([data], model, scale, claim_device(device))
    target = decoded_path(job, used.modality.output_suffix(signal))
    if target in written or (target.exists() and target.samefile(job.source)):
        raise InputError(f"would overwrite {target}, which this command also uses")
    with atomic(target, force=force) as draft:
        used.modality.write(signal, draft)
    written.add(target)
    return target


def decode(
    inputs: Inputs,
    output: Output = None,
    model: options.Model = None,
    scale: Annotated[float, Option(help="The output's size, as a multiple of the original's.")] = 1.0,
    device: options.Device = "cpu",
    force: options.Force = False,
) -> None:
    """Turn .mscn files back into images, or their own kind of file."""
    failures, written = Failures(), set[Path]()
    for job in plan_jobs(inputs, output, _coded_files, failures):
        try:
            with showing_warnings(job.source):
                say(f"{job.source} -> {_decode_job(job, model, scale, device, force, written)}")
        except EXPECTED_ERRORS as error:
            failures.add(error, job.source)
    raise Exit(1 if failures.count else 0)
