"""The flags that `impute` and `simulate` share, and the options that they stand for."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer

from macomss.errors import InputError
from macomss.names import check_kept as check_kept
from macomss.options import MAX_DRAWS, Fill, Method, Weights
from macomss.schema import Schema, load_schema

_FIT, _FILL = "Fitting", "Filling"

Files = Annotated[list[Path], typer.Argument(metavar="FILE...", help="One table for each site.")]
Out = Annotated[
    Path, typer.Option("--out", metavar="DIR", help="Folder for the completed tables and the report.")
]
Id = Annotated[str | None, typer.Option("--id", metavar="COL", help="The row's id: never modelled or sent.")]
Keep = Annotated[
    list[str] | None,
    typer.Option("--keep", metavar="COL", help="Pass a column through, such as an outcome. Repeatable."),
]
SchemaFile = Annotated[
    Path | None, typer.Option("--schema", metavar="FILE", help="Column declarations, as TOML or JSON.")
]
MethodFlag = Annotated[
    Method, typer.Option("--method", help="auto picks by held-out error.", rich_help_panel=_FIT)
]
WeightsFlag = Annotated[
    Weights, typer.Option("--weights", help="MACOMSS's block weights.", rich_help_panel=_FIT)
]
RawScale = Annotated[
    bool,
    typer.Option("--raw-scale", help="No transform, centring, scaling or clipping.", rich_help_panel=_FIT),
]
Threshold = Annotated[
    float | None,
    typer.Option(
        "--threshold", metavar="ETA", help="MACOMSS's singular value threshold.", rich_help_panel=_FIT
    ),
]
Sketch = Annotated[
    bool | None,
    typer.Option(
        "--sketch/--no-sketch",
        help="Use sketches in place of p × p matrices. Unset: beyond 1,000 columns.",
        show_default=False,
        rich_help_panel=_FIT,
    ),
]
SiteEffects = Annotated[
    bool,
    typer.Option(
        "--site-effects/--no-site-effects", help="Let auto keep site intercepts.", rich_help_panel=_FIT
    ),
]
Seed = Annotated[
    int, typer.Option("--seed", metavar="N", help="For sketches and draws.", rich_help_panel=_FIT)
]
FillFlag = Annotated[
    Fill,
    typer.Option(
        "--fill",
        help="valid: whole counts and real levels. expected: unrounded means and probabilities.",
        rich_help_panel=_FILL,
    ),
]
Denoise = Annotated[
    bool, typer.Option("--denoise", help="Replace observed cells too.", rich_help_panel=_FILL)
]
Intervals = Annotated[
    bool,
    typer.Option("--intervals", help="Write each fill's standard error and interval.", rich_help_panel=_FILL),
]
Level = Annotated[float, typer.Option("--level", help="Coverage of the intervals.", rich_help_panel=_FILL)]
Draws = Annotated[
    int,
    typer.Option(
        "--draws",
        metavar="M",
        min=0,
        max=MAX_DRAWS,
        help="Write M multiple imputations.",
        rich_help_panel=_FILL,
    ),
]
Scheduler = Annotated[
    str | None,
    typer.Option(
        "--scheduler", metavar="ADDRESS", help="Compute on a Dask cluster that shares these folders."
    ),
]


def schema_from(file: Path | None, id: str | None, keep: Sequence[str] | None) -> Schema:
    return (load_schema(file) if file else Schema()).with_flags(id=id, keep=keep or ())


def name_sites(files: Sequence[Path], out: Path) -> dict[str, Path]:
    """A site is named after its file. Whatever would fail only at the end of a run is refused now."""
    from macomss_site.tables import check_output, table_stem

    if blocker := next((path for path in (out, *out.parents) if path.exists() and not path.is_dir()), None):
        raise InputError(f"--out needs a folder, but {blocker} is a file.")
    sites: dict[str, Path] = {}
    for file in files:
        if not file.exists():
            raise InputError(f"There is no file {file}. Check the path.")
        if twin := next(
            (path for name, path in sites.items() if name.lower() == table_stem(file).lower()), None
        ):
            raise InputError(f"{twin} and {file} would be written to the same file. Rename one of them.")
        check_output(file, out)
        sites[table_stem(file)] = file
    return sites
