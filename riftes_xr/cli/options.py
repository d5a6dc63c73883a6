"""Options and displays that several commands share."""

from typing import TYPE_CHECKING, Annotated

import typer

from riftes_xr.errors import RiftesError

if TYPE_CHECKING:
    from rich.progress import Progress

Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace outputs that exist.")]
Seed = Annotated[int, typer.Option(min=0, help="Seed of every random draw.")]
