"""Options that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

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
