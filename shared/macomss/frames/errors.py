"""An input error that knows where in the table it lies."""

from macomss.errors import InputError


class CellError(InputError):
    """The row (counted from 1) and column are also given apart from the message, for programs."""

    def __init__(self, message: str, *, row: int | None = None, column: str | None = None) -> None:
        super().__init__(message)
        self.row = row
        self.column = column
