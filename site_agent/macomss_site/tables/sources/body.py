"""Clearing the rows under a header of what is not data: units, repeated headers, empty rows and totals."""

import re
from collections.abc import Iterable, Iterator, Sequence

import polars as pl

from macomss.frames.declarations import find
from macomss.frames.identifiers import is_id_name
from macomss.frames.series import columns_of, frame_of
from macomss.frames.spelling import is_blank, is_no_number, read_number
from macomss_site.tables.sources.context import Context
from macomss_site.tables.sources.header import is_number

_TOTAL = re.compile(
    r"\s*((grand |sub)?total(s|e|es)?|sum|summe|gesamt\w*|somme|suma|totaal|average|mean"
    r"|итого|всего|合计|合計|总计|합계)"
    r"\s*:?\s*",
    re.IGNORECASE,
)


def cleared(
    frames: Iterable[pl.DataFrame], names: Sequence[str | None], context: Context
) -> Iterator[pl.DataFrame]:
    """`frames` hold text, in numbered columns. The result has the names."""
    context.untyped = True
    header = [name for name in names if name is not None]
    wanted = context.schema.id
    keyed = (
        context.schema.long is not None
        or any(map(is_id_name, header))
        or find(wanted or "", header) is not None
    )
    held: pl.DataFrame | None = None  # the end of the table is known only when no frame follows
    for whole in (frame for frame in frames if frame.height):
        frame = _named_only(whole, names, context)
        if held is None:
            frame = _without_units(frame, header, context)
        frame = _without_headers(frame, header, context)
        # Where rows have ids, one with nothing in it is no patient. Elsewhere a row's place is its identity.
        empty = _is_empty(frame)
        if keyed and empty.any():
            frame = frame.filter(~empty)
        if held is not None and empty.all():
            frame = held.vstack(frame)
        elif held is not None:
            yield frame_of(columns_of(held), header)
        held = frame
    if held is not None:
        yield frame_of(columns_of(_without_footer(held, context)), header)


def _named_only(frame: pl.DataFrame, names: Sequence[str | None], context: Context) -> pl.DataFrame:
    unnamed = [str(place) for place, name in enumerate(names) if name is None]
    for column in unnamed:
        if not _is_empty(frame.select(column)).all():
            raise context.error(f"column {int(column) + 1} has cells but no name. Give it one.")
    return frame.drop(unnamed) if unnamed else frame


def _is_empty(frame: pl.DataFrame) -> pl.Series:
    empty = pl.repeat(True, frame.height, eager=True)
    for column in frame.iter_columns():
        empty &= column.str.strip_chars().fill_null("") == ""
        if not empty.any():
            break
    return empty


def _without_units(frame: pl.DataFrame, header: Sequence[str], context: Context) -> pl.DataFrame:
    """A row of units has words above columns of numbers, and no number or id of its own."""
    first = [cell or "" for cell in frame.row(0)]
    ids = [
        cell
        for cell, name in zip(first, header, strict=True)
        if is_id_name(name) or name == context.schema.id
    ]
    if any(re.search(r"\d", cell) for cell in ids) or any(map(is_number, first)):
        return frame
    above_numbers = [
        cell
        for cell, column in zip(first, frame.slice(1, 20).iter_columns(), strict=True)
        if (cells := [other for other in column.to_list() if not is_blank(other or "")])
        and all(map(is_number, cells))
    ]
    words = [cell for cell in above_numbers if not (is_blank(cell) or read_number(cell))]
    nameless = ids and not any(cell.strip() for cell in ids)
    varied = len(set(words)) > 1 and not all(map(is_no_number, words))
    dashes = len(words) > 1 and not "".join(words).strip("-– ")
    if not (words and (nameless or ((varied or dashes) and 2 * len(words) >= len(above_numbers)))):
        return frame
    context.notices.append("The row under the column names holds units rather than values, and was skipped.")
    return frame.slice(1)


def _without_headers(frame: pl.DataFrame, header: Sequence[str], context: Context) -> pl.DataFrame:
    """Files that were joined end to end repeat their header."""
    repeated = pl.repeat(len(header) > 1, frame.height, eager=True)
    for column, name in zip(frame.iter_columns(), header, strict=True):
        repeated &= column.fill_null("") == name
        if not repeated.any():
            return frame
    context.notices.append("Rows that repeat the column names were skipped.")
    return frame.filter(~repeated)


def _without_footer(frame: pl.DataFrame, context: Context) -> pl.DataFrame:
    filled = (~_is_empty(frame)).arg_true()
    if not len(filled):
        return frame
    end = filled[-1] + 1
    (place, word), *sums = ((p, cell) for p, cell in enumerate(frame.row(end - 1)) if cell and cell.strip())
    only_sums = all(is_number(cell) or is_blank(cell) or is_no_number(cell) for _, cell in sums)
    if (
        _TOTAL.fullmatch(word)
        and only_sums
        and len(filled) > 2
        and (frame.to_series(place) == word).sum() == 1
    ):
        context.notices.append("The last row holds totals rather than a patient, and was skipped.")
        return frame.slice(0, filled[-2] + 1)
    if end + 1 == frame.height:
        return frame  # a single one is more likely a row with no values than a spreadsheet's leavings
    if end < frame.height:
        context.notices.append(f"The {frame.height - end:,} empty rows below the table were skipped.")
    return frame.slice(0, end)
