"""Options that several commands share."""

from typing import Annotated

from typer import Option

Model = Annotated[str | None, Option(metavar="M", help="A model file, or a bundled model's name.")]
Device = Annotated[str, Option(help="cpu, cuda or cuda:N.")]
Effort = Annotated[int, Option(help="0 to 4: more time for fewer bytes.")]
Quantiser = Annotated[str | None, Option(help="context, or uniform (the paper's). By default the model's own.")]
Force = Annotated[bool, Option("--force", help="Replace existing files.")]
AsJson = Annotated[bool, Option("--json", help="Print JSON.")]
