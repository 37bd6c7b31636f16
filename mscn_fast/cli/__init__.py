"""The `mscn` command. Each command imports torch only once it needs it."""

import signal
import sys

import typer

from mscn_fast.cli import coding, evaluating, reports, training
from mscn_fast.cli.console import EXPECTED_ERRORS, complain, showing_warnings

app = typer.Typer(
    help="Compress signals with meta-learned sparse sine networks.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.command()(coding.encode)
app.command()(coding.decode)
app.command()(training.train)
app.command("eval")(evaluating.evaluate)
app.command()(reports.info)
app.command()(reports.backends)
app.command()(reports.presets)


def main(arguments: list[str] | None = None) -> None:
    # Leaving by an exception lets a half-written file be removed.
    previous = signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))
    try:
        with showing_warnings():
            app(arguments, prog_name="mscn")
    except EXPECTED_ERRORS as error:
        complain(error)
        sys.exit(1)
    finally:
        signal.signal(signal.SIGTERM, previous)
