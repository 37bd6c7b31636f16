"""mscn decode."""

import math
import os
import re
from pathlib import Path
from typing import Annotated

from typer import Exit, Option

from mscn_fast.cli import options
from mscn_fast.cli.paths import STDOUT, Job, check_streams, decoded_path, draft_for, inputs_of, is_stdout, plan_jobs
from mscn_fast.cli.startup import load_decoder, load_torch
from mscn_fast.cli.tally import Tally
from mscn_fast.codec.formats.opening import Opened, open_coded
from mscn_fast.core.files import files_at, is_stream, refuse_existing
from mscn_fast.errors import ConfigError, InputError

_ORIGINAL = "original"


def _wanted_suffix(name: str | None, output: str | None, job: Job) -> str:
    """Empty where the file itself decides."""
    if name is None:
        return ""
    suffix = Path(job.source.stem).suffix if name == _ORIGINAL else f".{name.removeprefix('.')}"
    if name == _ORIGINAL and not re.fullmatch(r"\.[A-Za-z]\w*", suffix):
        raise InputError("its name holds no original suffix; encode with --keep-suffix, or name a --format")
    if (
        job.named
        and not is_stream(job.target)
        and job.target is not STDOUT
        and job.target.suffix.lower() != suffix.lower()
    ):
        raise ConfigError(f"--format {name} does not go with the suffix of {output}")
    return suffix


def _target(job: Job, opened: Opened, model: str | None, suffix: str) -> Path:
    if job.named:
        return job.target
    from mscn_fast.codec.decoder.files import suffix_for

    return decoded_path(job, suffix or suffix_for(opened, model))


def _decode(
    opened: Opened, target: Path, model: str | None, scale: float, device: str, force: bool, suffix: str
) -> None:
    from mscn_fast.codec.decoder.files import decode_files
    from mscn_fast.core.devices import HOST, claim_device

    [decoded] = decode_files([opened], model, scale, HOST if device == "cpu" else claim_device(device))
    with draft_for(target, force, suffix or decoded.suffix) as draft:
        decoded.write(draft)


def decode(
    inputs: options.Inputs,
    output: options.Output = None,
    model: options.Model = None,
    scale: Annotated[float, Option(metavar="S", help="The output's size, as a multiple of the original's.")] = 1.0,
    file_format: Annotated[
        str | None,
        Option("--format", metavar="SUFFIX", help="Such as jpg; or `original`, after `encode --keep-suffix`."),
    ] = None,
    max_pixels: options.MaxPixels = None,
    device: options.Device = "cpu",
    force: options.Force = False,
    skip_existing: options.SkipExisting = False,
    quiet: options.Quiet = False,
) -> None:
    """Turn .mscn files back into images, or their own kind of file.

    Each INPUT is a file, a folder, or - for standard input.
    """
    check_streams(inputs, output, force, skip_existing)
    if not (0 < scale < math.inf and (max_pixels is None or max_pixels > 0)):
        raise ConfigError("--scale and --max-pixels must be positive numbers")
    if file_format is not None and not re.fullmatch(r"\.?\w+", file_format):
        raise ConfigError(f"--format takes a suffix such as jpg, or {_ORIGINAL}, not {file_format!r}")
    load_decoder()
    tally, written = Tally(quiet), set[Path]()
    jobs = plan_jobs(inputs, output, lambda path: files_at(path, (".mscn",)), tally)
    in_use = inputs_of(jobs, model)
    tally.start(len(jobs), any(is_stdout(job.target) for job in jobs[:1]))
    for job in jobs:
        with tally.showing_progress(), tally.working_on(job.source):
            with job.input() as source:
                opened = open_coded(source, max_pixels, scale)  # a file is refused before torch is loaded
            suffix = _wanted_suffix(file_format, output, job)
            if device != "cpu":
                with tally.paused():
                    load_torch()
            target = _target(job, opened, model, suffix)
            in_use.protect(target)
            if target in written:
                raise InputError(f"would overwrite {target}, which this command also uses")
            if skip_existing and os.path.lexists(target) and not is_stream(target):
                tally.skip()
                continue
            if not (force or target is STDOUT):
                refuse_existing(target)
            _decode(opened, target, model, scale, device, force, suffix)
            written.add(target)
            tally.done(f"{job.source} -> {target}")
    raise Exit(tally.finish())
