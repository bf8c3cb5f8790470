"""What a reader is told, and what it finds out besides the rows."""

from dataclasses import dataclass, field
from pathlib import Path

from macomss.columns.schema import Schema
from macomss.frames.errors import CellError


@dataclass
class Context:
    name: str  # what messages call the table
    schema: Schema
    scratch: Path
    notices: list[str] = field(default_factory=list)
    semicolons: bool = False
    parquet: bool = False
    untyped: bool = False  # every cell is text, numbers too

    def error(self, problem: str, *, row: int | None = None, column: str | None = None) -> CellError:
        return CellError(f"{self.name}: {problem}", row=row, column=column)
