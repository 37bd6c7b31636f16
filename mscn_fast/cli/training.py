"""mscn train, with its progress display and its logs."""

import contextlib
import json
import sys
import time
from collections.abc import Callable, Iterator
from datetime import timedelta
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from mscn_fast.cli import options
from mscn_fast.cli.console import say
from mscn_fast.core.extras import require

Event = dict[str, Any]
_FIGURES = {"loss": "loss {:.4g}", "psnr": "PSNR {:.2f} dB", "open_gates": "{} open gates", "gain_db": "gain {:.2f} dB"}
_LINE_SECONDS = 15.0


def _summary(event: Event) -> str:
    figures = [form.format(event[name]) for name, form in _FIGURES.items() if name in event]
    return ", ".join([f"step {event['step']}", *figures, f"{timedelta(seconds=round(event['seconds_left']))} left"])


@contextlib.contextmanager
def _display() -> Iterator[Callable[[Event], None]]:
    """A bar a stage on a terminal, and a line now and then elsewhere."""
    from rich.progress import BarColumn, Progress, TextColumn

    columns = TextColumn("{task.description}"), BarColumn(20), TextColumn("{task.fields[summary]}")
    bars: dict[str, Any] = {}
    last = -_LINE_SECONDS

    def show(event: Event) -> None:
        nonlocal last
        stage = event["stage"]
        if "data" in event:
            say(event["data"])
        if sys.stdout.isatty():
            progress.start()
            if stage not in bars:
                bars[stage] = progress.add_task(stage, total=1.0, summary="")
            progress.update(bars[stage], completed=event["progress"], summary=_summary(event))
        elif "comparison" in event:
            return
        elif event["progress"] >= 1 or time.monotonic() - last >= _LINE_SECONDS:
            last = time.monotonic()
            say(f"{stage}: {_summary(event)}")

    progress = Progress(*columns)
    try:
        yield show
    finally:
        if bars:
            progress.stop()


class _Log:
    """Opens its files at the first event, which only rank 0 has. After 200 steps, a stage logs every tenth."""

    def __init__(self, stack: contextlib.ExitStack, path: Path, append: bool, board: Path | None) -> None:
        self._stack, self._path, self._append, self._board = stack, path, append, board
        self._writer_class = require("torch.utils.tensorboard", "tensorboard").SummaryWriter if board else None
        self._file: Any = None
        self._writer: Any = None

    def __call__(self, event: Event) -> None:
        if self._file is None:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            self._file = self._stack.enter_context(self._path.open("a" if self._append else "w", buffering=1))
            self._writer = self._stack.enter_context(self._writer_class(self._board)) if self._writer_class else None
        if event["step"] <= 200 or event["step"] % 10 == 0 or event["progress"] >= 1:
            self._file.write(json.dumps(event) + "\n")
            for name in _FIGURES.keys() & event.keys() if self._writer else ():
                self._writer.add_scalar(f"{event['stage']}/{name}", event[name], event["step"])


def train(
    data: options.Data,
    output: Annotated[Path, Option("--output", "-o", metavar="MODEL", help="The model file to write.")],
    preset: Annotated[
        str | None, Option(metavar="NAME", help="A preset's name or file. By default the data's small one.")
    ] = None,
    modulations: Annotated[int | None, Option(metavar="K", help="End with exactly this many open gates.")] = None,
    minutes: Annotated[
        float | None, Option(metavar="M", help="Stop after about this long, all stages together.")
    ] = None,
    steps: Annotated[
        int | None, Option(metavar="N", help="Stop after this many meta-steps; other stages scale with it.")
    ] = None,
    resume: Annotated[bool, Option("--resume", help="Go on from MODEL.checkpoint, if there is one.")] = False,
    baseline: Annotated[
        str | None, Option(metavar="NAME", help="Train one of the paper's baselines at the same budget instead.")
    ] = None,
    device: options.Device = "cpu",
    backend: Annotated[str, Option(metavar="NAME", help="auto, reference, cpu or triton.")] = "auto",
    tensorboard: Annotated[Path | None, Option(metavar="FOLDER", help="Also log to TensorBoard.")] = None,
    checkpoint_seconds: Annotated[float, Option(metavar="S", help="Time between checkpoints.")] = 30.0,
    force: options.Force = False,
    quiet: options.Quiet = False,
) -> None:
    """Meta-train a model on a file or folder.

    Metrics go to MODEL.metrics.jsonl. Runs under torchrun too.
    """
    from mscn_fast.training import api

    summaries: list[str] = []
    with contextlib.ExitStack() as stack:
        show = stack.enter_context(_display())
        log = _Log(stack, Path(f"{output}.metrics.jsonl"), not force, tensorboard)

        def report(event: Event) -> None:
            if not quiet:
                show(event)
            log(event)
            summaries.extend([event["summary"]] if "summary" in event else [])

        model = api.train(
            data,
            output,
            preset=preset,
            modulations=modulations,
            minutes=minutes,
            steps=steps,
            resume=resume,
            baseline=baseline,
            force=force,
            device=device,
            backend=backend,
            report=report,
            checkpoint_seconds=checkpoint_seconds,
        )
    if model is not None and not quiet:
        say(f"wrote {output}: model {model.identity.hex()}, {model.learner.open_gates()} open gates")
        for summary in summaries:
            say(summary)
