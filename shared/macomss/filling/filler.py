"""Apply a model to rows. A row's result depends on that row alone."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri

from macomss.columns.fills import Fills, Target
from macomss.columns.names import match
from macomss.columns.placement import Placement
from macomss.columns.summary import Column
from macomss.columns.table import Cells, LocalColumn, content_keys, text_key
from macomss.columns.validity import Validity
from macomss.errors import InputError
from macomss.filling.draws import Sampler
from macomss.model.model import Model
from macomss.model.predictors.fit import LocalFit
from macomss.numerics.arrays import Floats
from macomss.numerics.kernels.hashing import uniforms
from macomss.options import FillOptions, Frozen


class Fallback(Frozen):
    """A site's own summary of a column that the model lacks."""

    column: Column
    mean: float
    sd: float
    values: tuple[float, ...]  # with their counts, if there are few
    counts: tuple[int, ...]

    @property
    def centre(self) -> float:
        return self.values[int(np.argmax(self.counts))] if self.column.labels else self.mean

    def quantile(self, share: Floats) -> Floats:
        if not self.values:
            return np.asarray(self.mean + self.sd * ndtri(share))
        return np.array(self.values)[np.searchsorted(np.cumsum(self.counts) / sum(self.counts), share)]


class Filler:
    """A model made ready for one set of columns. It holds no state that a call changes."""

    def __init__(
        self,
        model: Model,
        columns: Sequence[LocalColumn],
        options: FillOptions,
        site: str | None,
        intercepts: Floats,
        fallbacks: Sequence[Fallback],
    ) -> None:
        layout, self._model, self._options, self._site = model.layout, model, options, site
        self._columns, self._placement = columns, Placement(layout, columns)
        if not len(places := self._placement.places):
            raise InputError("The table has none of the model's columns. Columns are matched by name.")
        # Rows from no particular site are treated as the site whose columns are most like theirs.
        likeness = 2 * layout.patterns[:, places].sum(axis=1) - layout.patterns.sum(axis=1)
        self._pattern = int(np.argmax(likeness)) if site is None else layout.pattern_of[site]
        self._own = model.encoding.at(places)
        self._local = LocalFit(model.fit, model.encoding, places, self._pattern)
        self._uses_mean = np.flatnonzero(
            model.calibration.uses_mean[self._pattern] | (model.encoding.sd == 0)
        )
        self._shift = intercepts * model.encoding.sd

        by_name = {fallback.column.name: fallback for fallback in fallbacks}
        self.targets = _targets(model, columns, by_name)
        named = [target.column for target in self.targets]
        self._fallbacks = [
            (at, by_name[column.name]) for at, column in enumerate(named) if column.name in by_name
        ]
        index = {name: at for at, name in enumerate(layout.names) if model.observed[layout.first[at]]}
        self._first = layout.first[[index.get(column.name, 0) for column in named]]
        self._unknown = [at for at, column in enumerate(named) if column.name not in index]
        self._nominal = [
            (at, slice(self._first[at], self._first[at] + len(levels)), levels)
            for at, column in enumerate(named)
            if column.type == "nominal" and column.name in index
            for levels in [np.array(column.codes or range(len(column.labels or ())), np.float64)]
        ]
        self._in_order = np.array_equal(self._first, np.arange(layout.width))
        plain = model.summary.options.raw_scale
        self._validity = Validity([_plain(column) if plain else column for column in named])

    def fill(self, cells: Cells, *, intervals: bool = False) -> Fills:
        options, encoding, calibration = self._options, self._model.encoding, self._model.calibration
        z, seen = self._own.encode(self._placement.numbers(cells.values))
        estimate = self._local.fill(z, seen, variance=intervals or options.denoise)
        expected = estimate.expected
        expected[:, self._uses_mean] = encoding.mean[self._uses_mean]
        if self._shift.any():
            expected = np.clip(expected + self._shift, encoding.limits[1], encoding.limits[2])
        if intervals:
            assert estimate.variance is not None
            factor, width = calibration.for_cells(self._pattern, estimate.variance, options.level)
            se, half = (
                encoding.spread(expected, estimate.variance) * factor,
                np.sqrt(estimate.variance) * width,
            )
            lower, upper = (encoding.decode(estimate.z + sign * half * (encoding.sd > 0)) for sign in (-1, 1))
        values = self._values(expected)
        for at, fallback in self._fallbacks:
            values[:, at] = fallback.centre
        finish = self._validity.snap if options.fill == "valid" else self._validity.bound
        if not intervals:
            return Fills(finish(values))
        se, lower, upper = (
            self._by_target(array) for array in (se, lower + self._shift, upper + self._shift)
        )
        for at, fallback in self._fallbacks:
            tail = np.array([1 - options.level, 1 + options.level]) / 2
            se[:, at], (lower[:, at], upper[:, at]) = fallback.sd, fallback.quantile(tail)
        # An interval of a column of codes ends on codes: 0.02 to 0.98 would hold neither a 0 nor a 1.
        coded = np.array([bool(target.column.codes) for target in self.targets])
        lower, upper = (
            np.where(coded, self._validity.snap(end.copy()), finish(end)) for end in (lower, upper)
        )
        values = finish(values)
        # Unordered levels have no standard error and no interval.
        unordered = [at for at, target in enumerate(self.targets) if target.column.type == "nominal"]
        se[:, unordered] = lower[:, unordered] = upper[:, unordered] = np.nan
        return Fills(values, se, np.minimum(lower, values), np.maximum(upper, values))

    def draw(self, cells: Cells, number: int) -> Fills:
        """One multiple imputation. Its parameters are the same at every site; its noise is each row's."""
        sampler = Sampler(self._model, self._placement.places, self._pattern, number)
        salt = text_key(f"{self._model.summary.options.seed}/{number}/{self._site}")
        z, seen = self._own.encode(self._placement.numbers(cells.values))
        # Rows that share an id still get noise of their own.
        keys = np.uint64(2) * cells.keys + content_keys(self._columns, cells.values)
        drawn = sampler.draw(z, seen, keys, salt, self._shift)
        values = self._values(drawn)
        for at, fallback in self._fallbacks:
            own_salt = np.uint64(salt ^ text_key(fallback.column.name))
            values[:, at] = fallback.quantile(uniforms(keys, own_salt, 1)[:, 0])
        return Fills(self._validity.snap(values))

    def _values(self, by_place: Floats) -> Floats:
        """By target, a nominal column taking the level whose indicator is largest."""
        values = self._by_target(by_place)
        for at, indicators, levels in self._nominal:
            values[:, at] = levels[np.argmax(by_place[:, indicators], axis=1)]
        return values

    def _by_target(self, by_place: Floats) -> Floats:
        if self._in_order and not self._unknown:
            return by_place
        values = np.take(by_place, self._first, axis=1)
        values[:, self._unknown] = np.nan
        return values


def _plain(column: Column) -> Column:
    return column if column.labels else Column(name=column.name, type="continuous")


def _targets(
    model: Model, columns: Sequence[LocalColumn], fallbacks: dict[str, Fallback]
) -> tuple[Target, ...]:
    """The table's own columns in their order, then the study's other columns."""
    study = model.summary.columns
    found = match([column.name for column in columns], [column.name for column in study])
    targets = []
    for source, (local, index) in enumerate(zip(columns, found, strict=True)):
        stranger = Column(
            name=local.name, type="nominal" if local.labels else "continuous", labels=local.labels
        )
        column = stranger if index is None else study[index]
        if fallback := fallbacks.get(column.name):
            column = column.model_copy(
                update=fallback.column.model_dump(include={"whole", "labels", "codes"})
            )
        targets.append(Target(column, source))
    present = set(found)
    return (*targets, *(Target(column, None) for index, column in enumerate(study) if index not in present))
