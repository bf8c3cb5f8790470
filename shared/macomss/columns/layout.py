"""Which site has which column, and where each column lies in the estimators' matrix."""

from functools import cached_property
from typing import Self

import numpy as np
from pydantic import Field, model_validator

from macomss.columns.offer import Name
from macomss.columns.schema import MAX_LEVELS
from macomss.numerics.arrays import Bools, Ints
from macomss.numerics.records import FlagMatrix, require
from macomss.options import MAX_COLUMNS, MAX_SITES, Frozen


class Levels(Frozen):
    """A column that is modelled by its levels: as one indicator for each, or else as the level's position."""

    column: int = Field(ge=0)
    labels: tuple[Name, ...] = Field(default=(), max_length=MAX_LEVELS)
    codes: tuple[float, ...] = Field(default=(), max_length=MAX_LEVELS)
    indicators: bool

    @property
    def count(self) -> int:
        return len(self.labels or self.codes)


class Layout(Frozen):
    """The matrix has one *place* for each column, or one for each level of a nominal column.

    A *pattern* is a set of columns; sites that have the same columns share one.
    """

    sites: tuple[Name, ...] = Field(min_length=1, max_length=MAX_SITES)
    names: tuple[Name, ...] = Field(min_length=1, max_length=MAX_COLUMNS)
    has: FlagMatrix  # sites × names
    levels: tuple[Levels, ...] = ()

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        require(self.has.shape == (len(self.sites), len(self.names)), "`has` must be sites × columns")
        require(len(set(self.sites)) == len(self.sites), "a site is listed twice")
        require(len(set(self.names)) == len(self.names), "a column is listed twice")
        columns = {
            levels.column for levels in self.levels if levels.column < len(self.names) and levels.count
        }
        require(len(columns) == len(self.levels), "levels must belong to distinct columns")
        require(self.width <= MAX_COLUMNS, f"over {MAX_COLUMNS} columns and nominal levels")
        return self

    @cached_property
    def owner(self) -> Ints:
        """The column of each place."""
        sizes = np.ones(len(self.names), np.int64)
        for levels in self.levels:
            sizes[levels.column] = levels.count if levels.indicators else 1
        return np.repeat(np.arange(len(self.names)), sizes)

    @cached_property
    def first(self) -> Ints:
        """The first place of each column."""
        return np.searchsorted(self.owner, np.arange(len(self.names)))

    @cached_property
    def indicators(self) -> Bools:
        """The places that stand for one of several levels of a nominal column."""
        return np.bincount(self.owner)[self.owner] > 1

    @property
    def width(self) -> int:
        return len(self.owner)

    @cached_property
    def pattern_of(self) -> dict[str, int]:
        keys = [row.tobytes() for row in self.has]
        order = sorted(set(keys), reverse=True)
        return {site: order.index(key) for site, key in zip(self.sites, keys, strict=True)}

    @cached_property
    def patterns(self) -> Bools:
        """Patterns × places."""
        example = {self.pattern_of[site]: row for row, site in enumerate(self.sites)}
        return self.has[[example[pattern] for pattern in range(len(example))]][:, self.owner]

    def sites_with(self, *patterns: int) -> tuple[str, ...]:
        return tuple(site for site in self.sites if self.pattern_of[site] in patterns)
