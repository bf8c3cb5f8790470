"""A study's column declarations. Whatever is not declared is inferred."""

from typing import Literal, Self

from pydantic import Field, model_validator

from macomss.options import MAX_COLUMNS, Frozen

ColumnType = Literal["continuous", "count", "binary", "ordinal", "nominal"]

MAX_LEVELS = 50


class ColumnSpec(Frozen):
    type: ColumnType | None = None
    unit: str | None = Field(default=None, max_length=100)
    min: float | None = None
    max: float | None = None
    levels: tuple[str, ...] | None = Field(
        default=None, min_length=1, max_length=MAX_LEVELS, description="In order, for an ordinal column."
    )

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.min is not None and self.max is not None and self.min > self.max:
            raise ValueError("min is above max")
        return self


class Schema(Frozen):
    version: Literal[1] = 1
    id: str | None = None
    keep: tuple[str, ...] = ()
    columns: dict[str, ColumnSpec] = Field(default_factory=dict, max_length=MAX_COLUMNS)
