"""What a site expects of its cells: the shared model's estimates, overruled where the site knows better."""

from collections.abc import Callable, Iterator, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from macomss.columns.fills import Fills, joined_fills
from macomss.columns.names import match
from macomss.columns.summary import Column
from macomss.columns.table import LocalColumn, Visits
from macomss.errors import InputError
from macomss.filling.estimates import Estimator
from macomss.filling.site_model import SiteModel
from macomss.filling.trajectories.estimates import TrajectoryEstimator
from macomss.numerics.arrays import Bools, Floats


class _Override(NamedTuple):
    estimate: Callable[[Floats, float | None, bool], Fills]
    weights: Floats  # for each wanted column, the share of the result that this estimate makes up


class SiteEstimator:
    """As an `Estimator`, for a model together with all that the site has added to it."""

    def __init__(
        self,
        local: SiteModel,
        columns: Sequence[LocalColumn],
        wanted: Sequence[Column],
        *,
        past_only: bool = False,
    ) -> None:
        self.shared = Estimator(local.model, columns, wanted, local.site, local.intercepts, local.calibration)
        if not len(self.shared.placement.places):
            raise InputError("The table has none of the model's columns. Columns are matched by name.")
        self._overrides = [each for each in _overrides(local, columns, wanted) if each.weights.any()]
        self._parts = list(_parts(local, columns, wanted))
        source = local.over_time
        self._courses = source and TrajectoryEstimator(source, columns, wanted, past_only=past_only)
        if self._courses and local.model.trajectories:
            self._courses.weights[unknown_to_study(local, wanted)] = 0.0
        # Trajectories of the site's own know nothing of the columns that it lacks.
        lacking = np.arange(len(wanted)) >= len(columns)
        self._through_own = lacking * float(source is not None and not local.model.trajectories)
        self._numeric = np.flatnonzero([not (c.labels or wanted[at].labels) for at, c in enumerate(columns)])

    def estimate(
        self, values: Floats, level: float | None, denoise: bool, visits: Visits | None = None
    ) -> Fills:
        fills = self._by_part(values, level, denoise)
        for estimate, weights in self._overrides:
            _mix(fills, estimate(values, level, denoise), weights)
        if self._courses and visits:
            _mix(fills, self._courses.over_time(values, visits, level), self._courses.weights)
            if self._through_own.any():
                self._fill_absent(fills, values)
        return fills

    def _by_part(self, values: Floats, level: float | None, denoise: bool) -> Fills:
        """A row is of the first part that has all of its values."""
        left, found = np.ones(len(values), np.bool_), []
        for estimator, reads in self._parts:
            if (rows := left & (np.isnan(values) | reads).all(axis=1)).any():
                found.append(
                    (rows, estimator.estimate(np.compress(reads, values[rows], axis=1), level, denoise))
                )
                left &= ~rows
        if left.any() or not found:
            found.append((left, self.shared.estimate(values[left] if found else values, level, denoise)))
        return found[0][1] if len(found) == 1 else joined_fills(found, len(values), "C")

    def _fill_absent(self, fills: Fills, values: Floats) -> None:
        """From each row as its patient's history completes it. The intervals keep the width that they had."""
        completed, own, at = values.copy(), self._numeric, np.flatnonzero(self._through_own)
        completed[:, own] = np.where(np.isnan(values[:, own]), fills.values[:, own], values[:, own])
        better = self.shared.estimate(completed, None, False).values[:, at]
        for end in (fills.lower, fills.upper):
            if end is not None:
                end[:, at] += better - fills.values[:, at]
        fills.values[:, at] = better


def _mix(fills: Fills, better: Fills, weights: Floats) -> None:
    weight = weights[at := np.flatnonzero(weights)]
    for name, array in vars(fills).items():
        if array is not None:
            rest = (1 - weight) * np.where(weight < 1, np.take(array, at, axis=1), 0.0)  # which may be NaN
            array[:, at] = weight * np.take(getattr(better, name), at, axis=1) + rest


def unknown_to_study(local: SiteModel, wanted: Sequence[Column]) -> list[int]:
    """The wanted columns that the site fills from its own summary."""
    names = {fallback.column.name for fallback in local.fallbacks}
    return [at for at, column in enumerate(wanted) if column.name in names]


def _parts(
    local: SiteModel, columns: Sequence[LocalColumn], wanted: Sequence[Column]
) -> Iterator[tuple[Estimator, Bools]]:
    """With the columns that each one reads."""
    layout = local.model.layout
    for part in local.parts:
        has = layout.has[layout.sites.index(part)]
        reads = np.array([at is None or has[at] for at in match([c.name for c in columns], layout.names)])
        estimator = Estimator(local.model, list(compress(columns, reads)), wanted, part)
        if len(estimator.placement.places):
            yield estimator, reads


def _overrides(
    local: SiteModel, columns: Sequence[LocalColumn], wanted: Sequence[Column]
) -> Iterator[_Override]:
    """Each overrules those before it."""
    names = [column.name for column in wanted]
    weights = np.zeros(len(names))
    if own := local.refinement:
        weights[:] = [0.0 if at is None else own.weights[at] for at in match(names, own.model.layout.names)]
        yield _Override(Estimator(own.model, columns, wanted, local.site).estimate, weights)
    by_name = {fallback.column.name: fallback for fallback in local.fallbacks}
    found = {at: by_name[name] for at, name in enumerate(names) if name in by_name and not weights[at]}

    def from_fallbacks(_values: Floats, level: float | None, _denoise: bool) -> Fills:
        """One row, which holds for all."""
        row = np.zeros((4, 1, len(names)))
        for at, fallback in found.items():
            row[:, 0, at] = fallback.estimate(level or 0.0)
        return Fills(*row)

    yield _Override(from_fallbacks, np.array([float(at in found) for at in range(len(names))]))
