"""Options that several commands share."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, TypeVar

from typer import Argument, Option

from mscn_fast.errors import ConfigError, reraised

T = TypeVar("T")
Model = Annotated[str | None, Option(metavar="M", help="A model file, or a bundled model's name.")]
Device = Annotated[str, Option(metavar="D", help="cpu, cuda or cuda:N.")]
Effort = Annotated[int, Option(metavar="E", help="0 to 4: more time for fewer bytes.")]
Quantiser = Annotated[
    str | None, Option(metavar="NAME", help="context, or uniform (the paper's). By default the model's own.")
]
Variables = Annotated[
    list[str] | None,
    Option("--variable", metavar="NAME", help="What a NetCDF or .npz file has coded with loss; may be repeated."),
]
MaxPixels = Annotated[int | None, Option(metavar="N", help="Refuse anything with more pixels or points.")]
Force = Annotated[bool, Option("--force", help="Replace existing files.")]
SkipExisting = Annotated[bool, Option("--skip-existing", help="Pass over inputs whose output exists.")]
Quiet = Annotated[bool, Option("--quiet", help="Print only warnings and errors.")]
AsJson = Annotated[bool, Option("--json", help="Print JSON.")]
# A command's own text explains its arguments, because their list would show Python's types.
Inputs = Annotated[list[str], Argument(metavar="INPUT", hidden=True)]
Data = Annotated[Path, Argument(metavar="DATA", hidden=True)]
Output = Annotated[
    str | None,
    Option(
        "--output",
        "-o",
        metavar="OUT",
        help="A file, a folder for several, or - for standard output. By default beside the input.",
    ),
]
Tune = Annotated[str | None, Option(metavar="FOR", help="looks or psnr. Photos get looks, except with --psnr.")]


def by_name(option: str, texts: list[str] | None, number: Callable[[str], T]) -> dict[Any, T] | None:
    """From NAME=NUMBER, which may be repeated. A plain NUMBER gets the key None."""
    found, flag = dict[Any, T](), f"--{option.replace('_', '-')}"
    for text in texts or ():
        name, equals, value = text.rpartition("=")
        with reraised(ConfigError, f"{flag} takes a number, or a name, = and a number", ValueError):
            own = number(value)
        if found.setdefault(name if equals else None, own) is not own and found[name if equals else None] != own:
            raise ConfigError(f"give {flag} once for {name}" if equals else f"give {flag} once without a name")
    return found or None
