"""Writing a site's results into a folder."""

from collections.abc import Iterable
from pathlib import Path
from typing import get_args

from pydantic import Field

from macomss.errors import InputError
from macomss.frames.slots import slots_for
from macomss.options import FillOptions, Frozen
from macomss.site_model import SiteModel
from macomss_site.tables.filling import Filling, Output
from macomss_site.tables.forms import Form
from macomss_site.tables.snapshot import Snapshot
from macomss_site.tables.sources import Source, is_parquet, is_url, table_stem


class SiteResult(Frozen):
    """What filling one site's table did. It stays at the site."""

    site: str
    rows: int
    columns: int = Field(description="The modelled columns of the completed table, absent ones included.")
    absent: tuple[str, ...] = Field(description="The columns that the table lacked, which were appended.")
    blank_cells: int = Field(description="In all of `columns`.")
    filled_cells: int
    unfilled_cells: int
    files: tuple[str, ...] = Field(description="The completed table first.")
    notices: tuple[str, ...]


def write_outputs(
    snapshot: Snapshot,
    site_model: SiteModel,
    out: Path,
    options: FillOptions,
    *,
    draws: int = 0,
    intervals: bool = False,
    stem: str | None = None,
) -> SiteResult:
    """Write the completed table in `out`, and the mask, intervals and draws in folders of those names."""
    paths = _paths(out, (stem or snapshot.stem) + snapshot.suffix)
    skipped = {"intervals": not intervals, "draws": not draws}
    targets = {output: path for output, path in paths.items() if not skipped.get(output)}
    _spare(map(Path, snapshot.manifest.inputs), targets.values())
    filling = _filling(snapshot, site_model, options, snapshot.form, draws)
    blank, filled = filling.write(
        snapshot.parts, snapshot.manifest.heights, targets, scheduler=snapshot.scheduler
    )
    slots = slots_for(snapshot.reading.layout, filling.filler.targets)
    return SiteResult(
        site=site_model.site,
        rows=snapshot.rows,
        columns=len(slots),
        absent=tuple(slot.column.name for slot in slots if slot.place is None),
        blank_cells=blank,
        filled_cells=filled,
        unfilled_cells=blank - filled,
        files=tuple(map(str, targets.values())),
        notices=(*snapshot.notices, *site_model.cautions(options, draws=draws > 0)),
    )


def write_output(
    snapshot: Snapshot,
    site_model: SiteModel,
    target: Path,
    options: FillOptions,
    *,
    output: Output,
    form: Form,
    draws: int,
) -> None:
    """Write one output, in any form."""
    filling = _filling(snapshot, site_model, options, form, draws)
    filling.write(snapshot.parts, snapshot.manifest.heights, {output: target}, scheduler=snapshot.scheduler)


def _filling(
    snapshot: Snapshot, site_model: SiteModel, options: FillOptions, form: Form, draws: int
) -> Filling:
    filler = site_model.filler(snapshot.columns, options)
    return Filling(snapshot.reading, filler, options, form, draws, snapshot.manifest.untyped)


def check_output(source: Source, out: Path, *, stem: str | None = None) -> None:
    """Refuse now, before any long work, a folder in which the outputs would replace their own input."""
    if not is_url(source):
        name = (stem or table_stem(source)) + (".parquet" if is_parquet(Path(source)) else ".csv")
        _spare([Path(source).resolve()], _paths(out, name).values())


def _paths(out: Path, name: str) -> dict[Output, Path]:
    return {
        output: out / name if output == "completed" else out / output / name for output in get_args(Output)
    }


def _spare(inputs: Iterable[Path], targets: Iterable[Path]) -> None:
    existing = [source for source in inputs if source.exists()]
    for target in targets:
        for source in existing:
            if target.resolve().is_relative_to(source) or (target.exists() and target.samefile(source)):
                raise InputError(
                    f"Writing {target} would overwrite the input {source}. Choose another folder."
                )
