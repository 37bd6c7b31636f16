"""The `mscn` command. Each command imports torch only once it needs it."""

import pkgutil
import signal
import sys
from typing import Annotated

import typer

from mscn_fast import __version__
from mscn_fast.cli.console import complain, is_expected, say, showing_warnings
from mscn_fast.errors import ConfigError

_FAILED, _MISUSED = 1, 2  # exit statuses
_ENDINGS = (signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT, signal.SIGXCPU)

_COMMANDS = {
    "encode": "encoding:encode",
    "decode": "decoding:decode",
    "verify": "verifying:verify",
    "train": "training:train",
    "eval": "evaluating:evaluate",
    "info": "reports:info",
    "backends": "reports:backends",
    "presets": "reports:presets",
}


def _show_version(is_wanted: bool) -> None:
    if is_wanted:
        say(f"mscn {__version__}")
        raise typer.Exit


def _common(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Print the version and exit.")
    ] = False,
) -> None:
    """Compress signals with meta-learned sparse sine networks."""


def _app(arguments: list[str]) -> typer.Typer:
    """With only the command that is named, if any: building the others would take long."""
    app = typer.Typer(
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback()(_common)
    for name in _COMMANDS.keys() & arguments[:1] or _COMMANDS:
        app.command(name)(pkgutil.resolve_name(f"{__name__}.{_COMMANDS[name]}"))
    return app


def main(arguments: list[str] | None = None) -> None:
    # Leaving by an exception lets a half-written file be removed. What nohup ignores stays ignored.
    heeded = [each for each in _ENDINGS if signal.getsignal(each) != signal.SIG_IGN]
    previous = {each: signal.signal(each, lambda number, frame: sys.exit(128 + number)) for each in heeded}
    try:
        with showing_warnings():
            _app(sys.argv[1:] if arguments is None else arguments)(arguments, prog_name="mscn")
    except Exception as error:
        if not is_expected(error):
            raise
        complain(error)
        sys.exit(_MISUSED if isinstance(error, ConfigError) else _FAILED)
    finally:
        for each, handler in previous.items():
            signal.signal(each, handler)
