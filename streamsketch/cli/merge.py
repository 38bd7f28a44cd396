"""`streamsketch merge`"""

from pathlib import Path
from typing import Annotated

import typer

from streamsketch.cli.output import tell
from streamsketch.errors import IncompatibleError, InputError, UsageError


def merge(
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", help="Saved sketches.")],
    out: Annotated[Path, typer.Option(metavar="FILE", help="Where to write their sum.")],
) -> None:
    """Add saved sketches that have one size, seed and method.

    The sum has the first file's memory, window and other limits. Panes must be the same, and the
    sum covers only the time that all the windows hold.

    \b
    Example:
      streamsketch merge january.npz february.npz --out both.npz
    """
    from streamsketch.library import ProductSketch

    seen = set()
    for file in files:
        status = file.stat()
        if (status.st_dev, status.st_ino) in seen:
            raise UsageError(f"{file} is named twice; merging would count it twice")
        seen.add((status.st_dev, status.st_ino))
    total = ProductSketch.load(files[0])
    for file in files[1:]:
        try:
            total.merge(ProductSketch.load(file))
        except (IncompatibleError, InputError) as error:
            raise IncompatibleError(f"cannot add {file} to {files[0]}: {error}") from None
    total.save(out)
    tell(f"wrote {out}: {len(total.a.columns):,} × {len(total.b.columns):,} columns")
