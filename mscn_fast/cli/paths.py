"""Which files a command reads, and where each one's result goes."""

import os
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from mscn_fast.cli.console import complain, say
from mscn_fast.files import visible_files


class Job(NamedTuple):
    source: Path
    target: Path  # the output itself if `named`, or else with the source's name in the output's folder
    named: bool = False


class Failures:
    """One bad file does not stop the others, but the exit status tells of it."""

    def __init__(self) -> None:
        self.count = 0

    def add(self, error: BaseException | str, about: Path) -> None:
        complain(error, about)
        self.count += 1


def plan_jobs(
    inputs: Sequence[Path], output: str | None, find: Callable[[Path], list[Path]], failures: Failures
) -> list[Job]:
    jobs: list[Job] = []
    for given in inputs:
        sources = find(given) if given.exists() else []
        if not sources:
            failures.add("holds no files of this kind" if given.exists() else "no such file or folder", given)
        elif sources == [given]:
            named = len(inputs) == 1 and not (output is None or output.endswith(os.sep) or Path(output).is_dir())
            given = given.resolve() if given.name in ("", "..") else given
            target = given
            if output is not None:
                target = Path(output) if named else Path(output, given.name)
            jobs.append(Job(given, target, named))
        else:
            root = given if output is None else Path(output, given.resolve().name if len(inputs) > 1 else "")
            jobs += [Job(source, root / source.relative_to(given)) for source in sources]
            others = sorted(set(visible_files(given)) - set(sources)) if sources[0].is_file() else []
            if others:
                names = ", ".join(path.name for path in others[:5]) + (", ..." if len(others) > 5 else "")
                say(f"{given}: skipped {len(others)} files of other kinds: {names}")
    return list(dict.fromkeys(jobs))


def encoded_paths(jobs: Sequence[Job], failures: Failures) -> list[Job]:
    """photo.png -> photo.mscn; but a.png beside a.jpg -> a.png.mscn and a.jpg.mscn."""

    def short(job: Job) -> Path:
        return job.target.with_name(f"{job.target.name if job.source.is_dir() else job.target.stem}.mscn")

    uses = Counter(str(short(job)).casefold() for job in jobs if not job.named)
    taken: dict[Path, Job] = {}
    for job in jobs:
        if job.named:
            target = job.target
        elif uses[str(short(job)).casefold()] == 1:
            target = short(job)
        else:
            target = Path(f"{job.target}.mscn")
        if target in taken:
            failures.add(f"would overwrite the output of {taken[target].source}", job.source)
        else:
            taken[target] = Job(job.source, target, True)
    return list(taken.values())


def decoded_path(job: Job, suffix: str) -> Path:
    """photo.mscn -> photo.png; a.png.mscn -> a.png; a.jpg.mscn -> a.jpg.png."""
    if job.named:
        return job.target
    stem = job.target.with_suffix("")
    return stem if stem.suffix.lower() == suffix else Path(f"{stem}{suffix}")
