"""Finding a stray cell far from the rest of a sheet, before the reader makes room for all between them.

Whatever cannot be looked into is left for the reader to judge.
"""

import re
import zlib
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree
from xml.parsers import expat
from zipfile import BadZipFile, ZipFile

_VALUED_CELL = re.compile(rb"""<(?:\w+:)?c\s[^>]*?\br=["']([A-Z]{1,3})(\d{1,7})["'][^>]*(?<!/)>(?!</)""")
_AFFORDABLE_CELLS = 1 << 22  # the reader takes 32 bytes for each
_LONGEST_INDEX = 4 << 20
_UNREADABLE = (
    BadZipFile,
    KeyError,
    ValueError,
    SyntaxError,
    expat.ExpatError,
    zlib.error,
    EOFError,
    RuntimeError,
)


@dataclass
class _Extent:
    rows: int = 0  # that have a value
    columns: int = 0
    lowest: tuple[int, int] = (0, 0)  # a row and a column, from 1
    rightmost: tuple[int, int] = (0, 0)

    def stray(self) -> str | None:
        height, width = self.lowest[0], self.rightmost[1]
        if height * width <= max(_AFFORDABLE_CELLS, 4 * self.rows * self.columns):
            return None
        row, column = self.lowest if height * self.columns > width * self.rows else self.rightmost
        return f"{_letters(column)}{row}"


def stray_cell(path: Path, sheet: str) -> str | None:
    """In an .xlsx workbook. It gives an address such as AZ1048576."""
    rows: dict[bytes, bytes] = {}  # each with one of its cells
    columns: dict[bytes, bytes] = {}
    with suppress(*_UNREADABLE), ZipFile(path) as archive, archive.open(_part_of(archive, sheet)) as file:
        overlap = b""
        while block := file.read(1 << 20):
            found, overlap = _VALUED_CELL.findall(overlap + block), block[-300:]
            columns.update(found)
            rows.update((row, column) for column, row in found)
    if not rows:
        return None
    row, column = max(rows, key=int), max(columns, key=_number)
    lowest, rightmost = (int(row), _number(rows[row])), (int(columns[column]), _number(column))
    return _Extent(len(rows), len(columns), lowest, rightmost).stray()


def _part_of(archive: ZipFile, sheet: str) -> str:
    def entries(name: str) -> list[dict[str, str]]:
        with archive.open(name) as file:
            elements = ElementTree.fromstring(file.read(_LONGEST_INDEX)).iter()
        return [{key.rpartition("}")[2]: value for key, value in one.items()} for one in elements]

    links = {entry["name"]: entry["id"] for entry in entries("xl/workbook.xml") if "sheetId" in entry}
    targets = {entry.get("Id"): entry.get("Target", "") for entry in entries("xl/_rels/workbook.xml.rels")}
    target = targets[links[sheet]]
    return target[1:] if target.startswith("/") else f"xl/{target}"


def stray_open_document_cells(path: Path) -> dict[str, str]:
    """By sheet. The reader loads all of them as it opens the file."""
    sheets: dict[str, _Extent] = {}
    extent, row, height, column, used = _Extent(), 0, 0, 0, 0

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal extent, row, height, column, used
        if tag == "table:table":
            extent, row = sheets.setdefault(attributes.get("table:name", ""), _Extent()), 0
        elif tag == "table:table-row":
            height = int(attributes.get("table:number-rows-repeated", 1))
            row, column, used = row + height, 0, 0
        elif tag in ("table:table-cell", "table:covered-table-cell"):
            column += (width := int(attributes.get("table:number-columns-repeated", 1)))
            if "office:value-type" in attributes:
                extent.rows += height * (not used)
                used += width
                extent.columns, extent.lowest = max(extent.columns, used), (row, column)
                if column > extent.rightmost[1]:
                    extent.rightmost = row, column

    parser = expat.ParserCreate()
    parser.StartElementHandler = start
    with suppress(*_UNREADABLE), ZipFile(path) as archive, archive.open("content.xml") as file:
        parser.ParseFile(file)
    return {name: cell for name, sheet in sheets.items() if (cell := sheet.stray())}


def _number(letters: bytes) -> int:
    return sum((letter - 64) * 26**power for power, letter in enumerate(reversed(letters)))


def _letters(number: int) -> str:
    return _letters((number - 1) // 26) + chr(65 + (number - 1) % 26) if number else ""
