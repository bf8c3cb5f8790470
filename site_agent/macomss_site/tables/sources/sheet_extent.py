"""Finding a stray cell far from the rest of an .xlsx sheet, before the reader makes room for all between."""

import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree
from zipfile import BadZipFile, ZipFile

_VALUED_CELL = re.compile(rb"""<(?:\w+:)?c\s[^>]*?\br=["']([A-Z]{1,3})(\d{1,7})["'][^>]*(?<!/)>(?!</)""")
_AFFORDABLE_CELLS = 1 << 22  # the reader takes 32 bytes for each
_LONGEST_INDEX = 4 << 20


def stray_cell(path: Path, sheet: str) -> str | None:
    """Its address, such as AZ1048576. Whatever cannot be looked into is left for the reader to judge."""
    rows: dict[bytes, bytes] = {}  # each with one of its cells
    columns: dict[bytes, bytes] = {}
    try:
        with ZipFile(path) as archive:
            for found in _cells(archive, _part_of(archive, sheet)):
                columns.update(found)
                rows.update((row, column) for column, row in found)
    except (BadZipFile, KeyError, ElementTree.ParseError, zlib.error, EOFError, RuntimeError):
        return None
    if not rows:
        return None
    last_row, last_column = max(rows, key=int), max(columns, key=_number)
    height, width = int(last_row), _number(last_column)
    if height * width <= max(_AFFORDABLE_CELLS, 4 * len(rows) * len(columns)):
        return None
    below = height / len(rows) > width / len(columns)
    return (rows[last_row] + last_row if below else last_column + columns[last_column]).decode()


def _part_of(archive: ZipFile, sheet: str) -> str:
    def entries(name: str) -> list[dict[str, str]]:
        with archive.open(name) as file:
            elements = ElementTree.fromstring(file.read(_LONGEST_INDEX)).iter()
        return [{key.rpartition("}")[2]: value for key, value in one.items()} for one in elements]

    links = {entry["name"]: entry["id"] for entry in entries("xl/workbook.xml") if "sheetId" in entry}
    targets = {entry.get("Id"): entry.get("Target", "") for entry in entries("xl/_rels/workbook.xml.rels")}
    target = targets[links[sheet]]
    return target[1:] if target.startswith("/") else f"xl/{target}"


def _cells(archive: ZipFile, part: str) -> Iterator[list[tuple[bytes, bytes]]]:
    with archive.open(part) as file:
        overlap = b""
        while block := file.read(1 << 20):
            yield _VALUED_CELL.findall(overlap + block)
            overlap = block[-300:]


def _number(letters: bytes) -> int:
    return sum((letter - 64) * 26**power for power, letter in enumerate(reversed(letters)))
