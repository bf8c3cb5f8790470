"""Excel and OpenDocument workbooks."""

from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path
from typing import TYPE_CHECKING

import polars as pl

from macomss.columns.names import listed, match
from macomss.errors import MissingExtraError
from macomss.frames.spelling import cell_text
from macomss_site.tables.sources.body import cleared
from macomss_site.tables.sources.context import Context
from macomss_site.tables.sources.header import SAMPLE_ROWS, column_names, find_header
from macomss_site.tables.spool import part_rows

if TYPE_CHECKING:
    from python_calamine import CalamineSheet, CalamineWorkbook

_CLEARLY_LARGER = 5


def read_workbook(path: Path, context: Context) -> Iterator[pl.DataFrame]:
    try:
        from python_calamine import CalamineError, CalamineWorkbook
    except ImportError:
        raise MissingExtraError("Reading a workbook", "formats") from None
    try:
        with path.open("rb") as file, CalamineWorkbook.from_filelike(file) as book:
            sheet = _sheet(book, context)
    except CalamineError:
        raise context.error(
            "it is a zip archive, or a workbook that is damaged or has a password. Save the table as CSV or "
            ".xlsx."
        ) from None
    rows = ([cell_text(cell) for cell in row] for row in (sheet.iter_rows() if sheet.height else ()))
    head = list(islice(rows, SAMPLE_ROWS + (context.schema.reading.header_row or 0)))
    place = find_header(head, context)
    names = column_names(head[place], head[place + 1 :], context)
    return cleared(_frames(chain(head[place + 1 :], rows), len(names)), names, context)


def _frames(rows: Iterator[list[str]], width: int) -> Iterator[pl.DataFrame]:
    while batch := list(islice(rows, part_rows(width) // 4)):
        columns = enumerate(zip(*batch, strict=True))
        yield pl.DataFrame(
            [pl.Series(str(p), [cell or None for cell in cells], pl.String) for p, cells in columns]
        )


def _sheet(book: "CalamineWorkbook", context: Context) -> "CalamineSheet":
    """The one named, or else the one that is plainly the table among notes and legends."""
    names = book.sheet_names
    if (wanted := context.schema.reading.sheet) is not None:
        (place,) = match([wanted], names)
        if place is None:
            raise context.error(f"it has no sheet '{wanted}'. Its sheets are {listed(names)}.")
        return book.get_sheet_by_index(place)
    sheets = sorted(map(book.get_sheet_by_name, names), key=lambda sheet: -sheet.height * sheet.width)
    if not sheets:
        raise context.error("the workbook is empty. Check the export that made it.")
    best, *others = sheets
    if any(
        sheet.width > 1 and _CLEARLY_LARGER * sheet.height * sheet.width > best.height * best.width
        for sheet in others
    ):
        raise context.error(
            f'its sheets are {listed(names)}. Choose one in a schema: [reading] sheet = "NAME".'
        )
    if any(sheet.height for sheet in others):
        context.notices.append(f"Only the sheet '{best.name}' was read.")
    return best
