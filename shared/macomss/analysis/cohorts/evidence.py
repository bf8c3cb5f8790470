"""The shared model's own idea of the outcome given the formula's columns, which its draws have taken in."""

from collections.abc import Callable

import numpy as np

from macomss.analysis.compatibility import Compatibility
from macomss.columns.names import match
from macomss.columns.placement import Placement
from macomss.columns.table import LocalColumn
from macomss.filling.site_model import SiteModel
from macomss.numerics.arrays import Bools, Floats

_FEWEST = 3  # synthetic rows for each feature, on one side of a subset


def covariate_names(terms: Compatibility) -> list[str]:
    """The column of each of `Evidence.covariates`."""
    model, design, within = terms.model, terms.design, terms.model.relations
    if within is None:
        return []
    wanted = [design.columns[at].name for at in set(range(design.in_formula)) - terms.explained]
    names = [model.layout.names[owner] for owner in model.layout.owner[within.features.places]]
    return [name for name, raw in zip(names, within.features.raw, strict=True) if name in wanted and not raw]


class Evidence:
    """A normal regression on the model's scale, as the sampler has it. `synthetic` gives rows of the model's.

    A column that only selects the rows counts for what it is expected to be, on the row's side of the subset.
    """

    def __init__(self, terms: Compatibility, local: SiteModel, synthetic: Callable[[], Floats]) -> None:
        design = terms.design
        model, level, names = local.model, local.level, [column.name for column in design.columns]
        own = local.refinement.model if local.refinement and model.summary.privacy else None
        if (
            own
            and own.relations
            and all(name in own.layout.names for name in names if name in model.layout.names)
        ):
            model, level = own, None  # which the draws of the site's own columns come from
        within, layout = model.relations, model.layout
        assert within is not None
        self._placement = Placement(
            layout, [LocalColumn(name=c.name, labels=c.labels) for c in design.columns]
        )
        self._encoding = model.encoding.at(self._placement.places)
        self._features = within.features.at(model.encoding, self._placement.places)
        at = self._features.own
        columns = np.array(
            match([layout.names[each] for each in layout.owner[within.features.places[at]]], names)
        )
        self._y = y = np.isin(columns, list(terms.explained))
        x = ~y & (columns < design.in_formula)
        selects = ~y & ~x & np.isin(columns, list(design.subset_columns))
        self._mean, covariance, given = within.mean_at(level)[at], within.fit.matrix(at), x | selects
        self._x = x & ~within.features.raw[at]
        if not terms.private and local.site in layout.sites:  # which finds its tilt from its own rows
            self._x &= layout.has[layout.sites.index(local.site), layout.owner[within.features.places[at]]]
        self._whitening = np.linalg.inv(np.linalg.cholesky(covariance[np.ix_(self._x, self._x)]))
        slopes = np.zeros((len(at), y.sum()))
        slopes[given] = np.linalg.solve(covariance[np.ix_(given, given)], covariance[np.ix_(given, y)])
        residual = covariance[np.ix_(y, y)] - covariance[y] @ slopes
        self._sides: list[tuple[Floats, Floats, float]] = []
        values = synthetic() if selects.any() else np.zeros((len(names), 0))
        rows, inside = self._centred(values)[0], design.in_subset(values)
        for side in (inside, ~inside):
            some = rows[side] if side.sum() >= _FEWEST * len(at) else rows
            known = np.column_stack([np.ones(len(some)), some[:, x]])
            effect = some[:, selects] @ slopes[selects]
            fitted = np.linalg.lstsq(known, effect)[0]
            rest = effect - known @ fitted
            whitening = np.linalg.inv(np.linalg.cholesky(residual + rest.T @ rest / max(len(rest), 1))).T
            gaps = np.zeros(slopes.shape)
            gaps[y], gaps[x] = np.eye(y.sum()), -slopes[x] - fitted[1:]
            self._sides.append((gaps @ whitening, fitted[0] @ whitening, np.log(np.diag(whitening)).sum()))

    def __call__(self, values: Floats, outside: Bools) -> Floats:
        """Its logarithm, for columns × rows. An outcome that passed for an entry error told nothing."""
        rows, seen = self._centred(values)
        found = []
        for gaps, shift, height in self._sides[: 1 + outside.any()]:
            far = rows @ gaps - shift
            found.append(height - np.einsum("ij,ij->i", far, far) / 2)
        return np.where(seen[:, self._y].all(axis=1), np.where(outside, found[-1], found[0]), 0.0)

    def covariates(self, values: Floats) -> Floats:
        rows, seen = self._centred(values)
        return np.asarray(self._whitening @ (rows * seen)[:, self._x].T)

    def _centred(self, values: Floats) -> tuple[Floats, Bools]:
        features, seen = self._features.of(*self._encoding.encode(self._placement.numbers(values.T)))
        return features - self._mean, seen
