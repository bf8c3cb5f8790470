"""Finding the column names in a sheet or text file that has titles above its table."""

from collections.abc import Sequence

from macomss.columns.names import fold
from macomss.frames.declarations import check_names
from macomss.frames.spelling import read_number
from macomss_site.tables.sources.context import Context

Rows = Sequence[Sequence[str]]

SAMPLE_ROWS = 200

_MOST_TITLES = 40
_SAY_WHICH = "say which row holds them in a schema: [reading] header_row = N."


def is_number(cell: str) -> bool:
    number = read_number(cell)
    return number is not None and not number.unit


def find_header(rows: Rows, context: Context) -> int:
    """The place of the header among the first rows."""
    filled = [{place for place, cell in enumerate(row) if cell.strip()} for row in rows]
    if not any(filled):
        raise context.error("the table is empty. Check the export that made it.")
    if (declared := context.schema.reading.header_row) is not None:
        if declared > len(rows) or not filled[declared - 1]:
            raise context.error(
                f"row {declared}, which the schema gives as the header, is empty.", row=declared
            )
        return declared - 1
    place = _likely_header(rows, filled, context.schema.id)
    if _is_data(rows[place], rows[place + 1 :]):
        raise context.error(
            f"row {place + 1} holds values, not column names. Add names, or {_SAY_WHICH}", row=place + 1
        )
    if any(filled[:place]):
        context.notices.append(f"The {place} row(s) above the column names were skipped.")
    return place


def _likely_header(rows: Rows, filled: Sequence[set[int]], id_name: str | None) -> int:
    used = set().union(*filled)
    named = used - {min(used)} or used  # an index column may have no name
    broad = [place for place, cells in enumerate(filled) if 2 * len(cells) > len(used) or cells >= named]
    first = broad[0] if broad else next(place for place, cells in enumerate(filled) if cells)
    for place in (place for place in broad if place < _MOST_TITLES):
        names = [rows[place][column].strip() for column in filled[place]]
        if id_name is not None and fold(id_name) in map(fold, names):
            return place
        numbers = sum(map(is_number, names))
        if filled[place] >= named and len(set(names)) == len(names) and (place == first or not numbers):
            # Below a header, words give way to numbers. Without that sign this may be a row of words.
            if place == first or any(is_number(cell) for row in rows[place + 1 : place + 6] for cell in row):
                return place
            break
        if numbers > 1:
            break
    return first


def _is_data(row: Sequence[str], below: Rows) -> bool:
    """Numbers can be names (years, codes), but then they are distinct and unlike the values below them."""
    numbers = [cell for cell in row if is_number(cell)]
    names = [cell for cell in row if cell.strip()]
    if 2 * len(numbers) < len(names) or len(numbers) < 2:
        return False
    values = [number.value for number in map(read_number, numbers) if number]
    if values == sorted(set(values)) and all(value.is_integer() for value in values):
        return False
    alike = 0
    for place, cell in enumerate(row):
        column = [n.value for line in below if place < len(line) and (n := read_number(line[place]))]
        if (own := read_number(cell)) and column:
            alike += min(column) <= own.value <= max(column)
    return 2 * alike >= len(numbers)


def column_names(header: Sequence[str], body: Rows, context: Context) -> list[str | None]:
    """None for a column with no name and no cells, as a separator at the end of each line makes."""
    names: list[str | None] = []
    for place, name in enumerate(header):
        if name.strip():
            names.append(name)
        elif any(place < len(row) and row[place].strip() for row in body):
            names.append(f"Unnamed: {place}" if any(other is not None for other in names) else "")
        else:
            names.append(None)
    check_names([name for name in names if name is not None], context.name)
    return names
