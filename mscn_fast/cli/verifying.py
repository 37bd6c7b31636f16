"""mscn verify."""

from pathlib import Path
from typing import Annotated

from typer import Exit, Option

from mscn_fast.cli import options
from mscn_fast.cli.console import complain
from mscn_fast.cli.paths import Job, plan_jobs
from mscn_fast.cli.tally import Tally
from mscn_fast.core.files import files_at
from mscn_fast.errors import ConfigError, InputError


def _original_of(job: Job, given: Path) -> Path:
    """In a folder, a.mscn and a.nc.mscn both belong to a.nc."""
    if not given.is_dir() or job.named:
        return given
    wanted = job.target.with_suffix("")
    beside = wanted.parent.iterdir() if wanted.parent.is_dir() else ()
    found = (
        [wanted] if wanted.exists() else [x for x in beside if x.stem == wanted.name and x.suffix.lower() != ".mscn"]
    )
    if len(found) != 1:
        raise InputError(f"{wanted.parent} holds {'several originals' if found else 'no original'} named {wanted.name}")
    return found[0]


def verify(
    inputs: options.Inputs,
    original: Annotated[
        Path | None, Option(metavar="SOURCE", help="The original, or a folder of them. Bounds are then checked too.")
    ] = None,
    model: options.Model = None,
    quiet: options.Quiet = False,
) -> None:
    """Check that .mscn files can be read whole, and name every part that cannot.

    Each INPUT is a file, a folder, or - for standard input.
    """
    if original is not None and not original.exists():
        raise ConfigError(f"the original {original} does not exist")
    from mscn_fast.codec import verifying

    tally, folder = Tally(quiet), str(original) if original is not None and original.is_dir() else None
    jobs = plan_jobs(inputs, folder, lambda path: files_at(path, (".mscn",)), tally)
    if original is not None and folder is None and len(jobs) > 1:
        raise ConfigError("for several files, --original must be a folder")
    tally.start(len(jobs), False)
    for job in jobs:
        with tally.working_on(job.source), job.input() as source:
            faults = verifying.verify(source, original and _original_of(job, original), model=model)
            for fault in faults[:-1]:
                complain(fault, job.source)
            if faults:
                tally.fail(faults[-1], job.source)
            else:
                tally.done(f"{job.source}: sound{', and within its bounds' * bool(original)}")
    raise Exit(tally.finish(verb="sound"))
