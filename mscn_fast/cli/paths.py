"""Which files a command reads, and where each one's result goes."""

import contextlib
import os
import sys
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import IO, NamedTuple

from mscn_fast.cli.tally import Tally
from mscn_fast.core.files import Inputs, atomic, copied_to, is_stream, visible_files
from mscn_fast.errors import ConfigError

STANDARD = "-"
STDIN, STDOUT = Path("<stdin>"), Path("<stdout>")  # known by identity, so a file may have such a name


class Job(NamedTuple):
    source: Path
    target: Path  # the output itself if `named`, or else with the source's name in the output's folder
    named: bool = False

    @contextlib.contextmanager
    def input(self) -> Iterator[Path | IO[bytes]]:
        """A pipe can be read only once, so it is given as an open file."""
        if self.source is STDIN:
            yield sys.stdin.buffer
        else:
            with self.source.open("rb") if is_stream(self.source) else contextlib.nullcontext(self.source) as own:
                yield own


def inputs_of(jobs: Sequence[Job], model: str | None) -> Inputs:
    return Inputs([model, *(sys.stdin if job.source is STDIN else job.source for job in jobs)])


def draft_for(target: Path, force: bool, suffix: str = "") -> contextlib.AbstractContextManager[Path]:
    return copied_to(sys.stdout.buffer, suffix) if target is STDOUT else atomic(target, force=force, suffix=suffix)


def is_stdout(target: Path) -> bool:
    with contextlib.suppress(OSError, ValueError):
        return target is STDOUT or os.path.samestat(target.stat(), os.fstat(sys.stdout.fileno()))
    return False


def check_streams(inputs: Sequence[str], output: str | None, force: bool, skip_existing: bool) -> None:
    if force and skip_existing:
        raise ConfigError("give only one of --force and --skip-existing")
    if STANDARD in inputs and len(inputs) > 1:
        raise ConfigError("standard input (-) must be the only input")
    if STANDARD in inputs and output is not None and (output.endswith(os.sep) or Path(output).is_dir()):
        raise ConfigError("standard input (-) has no name, so -o must name a file")
    if (output == STANDARD or (output is None and STANDARD in inputs)) and sys.stdout.isatty() and not force:
        raise ConfigError("the output is no text, so it is not written to a terminal; redirect it, or use -o FILE")


def _is_one_stream(output: str | None) -> bool:
    return output is not None and (output == STANDARD or is_stream(Path(output)))


def _folder_jobs(folder: Path, sources: list[Path], root: Path, tally: Tally) -> list[Job]:
    taken = set(sources)
    others = [path for path in visible_files(folder) if path not in taken and taken.isdisjoint(path.parents)]
    if others:
        names = ", ".join(path.name for path in others[:5]) + (", ..." if len(others) > 5 else "")
        tally.tell(f"{folder}: skipped {len(others)} files of other kinds: {names}")
    return [Job(source, root / source.relative_to(folder)) for source in sources]


def plan_jobs(inputs: Sequence[str], output: str | None, find: Callable[[Path], list[Path]], tally: Tally) -> list[Job]:
    only = STDOUT if output in (None, STANDARD) else Path(output or "")
    if STANDARD in inputs:
        return [Job(STDIN, only, True)]
    jobs: list[Job] = []
    for given in map(Path, inputs):
        sources = find(given) if given.exists() else []
        if _is_one_stream(output) and (len(inputs) > 1 or sources not in ([], [given])):
            raise ConfigError(f"only one input can be written to {output}")
        if not sources:
            tally.fail("holds no files of this kind" if given.exists() else "no such file or folder", given)
        elif sources == [given]:
            is_folder = output is None or output.endswith(os.sep) or (output != STANDARD and Path(output).is_dir())
            given = given.resolve() if given.name in ("", "..") else given
            if len(inputs) == 1 and not is_folder:
                jobs.append(Job(given, only, True))
            else:
                jobs.append(Job(given, given if output is None else Path(output, given.name)))
        else:
            root = given if output is None else Path(output, given.resolve().name if len(inputs) > 1 else "")
            jobs += _folder_jobs(given, sources, root, tally)
    return list(dict.fromkeys(jobs))


def encoded_paths(jobs: Sequence[Job], tally: Tally, keeps_suffix: bool = False) -> list[Job]:
    """photo.png -> photo.mscn; but a.png beside a.jpg -> a.png.mscn and a.jpg.mscn."""

    def short(job: Job) -> Path:
        return job.target.with_name(f"{job.target.name if job.source.is_dir() else job.target.stem}.mscn")

    uses = Counter(str(short(job)).casefold() for job in jobs if not job.named)
    taken: dict[Path, Job] = {}
    for job in jobs:
        if job.named:
            target = job.target
        elif uses[str(short(job)).casefold()] == 1 and not keeps_suffix:
            target = short(job)
        else:
            target = Path(f"{job.target}.mscn")
        if target in taken:
            tally.fail(f"would overwrite the output of {taken[target].source}", job.source)
        else:
            taken[target] = Job(job.source, target, True)
    return list(taken.values())


def decoded_path(job: Job, suffix: str) -> Path:
    """photo.mscn -> photo.png; a.png.mscn -> a.png; a.jpg.mscn -> a.jpg.png; a.nii.mscn -> a.nii.gz."""
    if job.named:
        return job.target
    stem = job.target.with_suffix("")
    if stem.name.lower().endswith(suffix.lower()):
        return stem
    return (
        stem.with_suffix(suffix)
        if suffix.startswith(f"{stem.suffix.lower()}.") and stem.suffix
        else Path(f"{stem}{suffix}")
    )
