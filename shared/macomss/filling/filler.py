"""A site's model applied to rows of numbers. A row's result depends on that row alone."""

from collections.abc import Sequence

import numpy as np

from macomss.columns.fills import Fills, Target
from macomss.columns.names import match
from macomss.columns.summary import Column
from macomss.columns.table import Cells, LocalColumn, content_keys, text_key
from macomss.columns.validity import Validity
from macomss.errors import InputError
from macomss.filling.draws import Sampler
from macomss.filling.estimates import Estimator
from macomss.filling.site_model import SiteModel
from macomss.numerics.arrays import Floats
from macomss.numerics.kernels.hashing import uniforms
from macomss.options import FillOptions


class Filler:
    """A model made ready for one set of columns. It holds no state that a call changes."""

    def __init__(self, site_model: SiteModel, columns: Sequence[LocalColumn], options: FillOptions) -> None:
        model, site, refinement = site_model.model, site_model.site, site_model.refinement
        self._model, self._options, self._site, self._columns = model, options, site, columns
        self.targets = _targets(site_model, columns)
        named = [target.column for target in self.targets]
        self._shared = Estimator(
            model, columns, named, site, intercepts=site_model.intercepts, calibration=site_model.calibration
        )
        if not len(self._shared.placement.places):
            raise InputError("The table has none of the model's columns. Columns are matched by name.")
        self._own = refinement and Estimator(refinement.model, columns, named, site)
        self._say = np.zeros(len(named))
        if refinement:
            found = match([column.name for column in named], refinement.model.layout.names)
            self._say = np.array([0.0 if at is None else refinement.weights[at] for at in found])
        by_name = {fallback.column.name: fallback for fallback in site_model.fallbacks}
        self._fallbacks = [
            (at, by_name[column.name]) for at, column in enumerate(named) if column.name in by_name
        ]
        plain = model.summary.options.raw_scale
        self._validity = Validity([_plain(column) if plain else column for column in named])

    def fill(self, cells: Cells, *, intervals: bool = False) -> Fills:
        options = self._options
        fills = self._estimate(cells.values, options.level if intervals else None)
        finish = self._validity.snap if options.fill == "valid" else self._validity.bound
        values = finish(fills.values)
        if fills.se is None or fills.lower is None or fills.upper is None:
            return Fills(values)
        # An interval of a column of codes ends on codes: 0.02 to 0.98 would hold neither a 0 nor a 1.
        coded = np.array([bool(target.column.codes) for target in self.targets])
        lower, upper = (
            np.where(coded, self._validity.snap(end.copy()), finish(end))
            for end in (fills.lower, fills.upper)
        )
        # Unordered levels have no standard error and no interval.
        unordered = [at for at, target in enumerate(self.targets) if target.column.type == "nominal"]
        fills.se[:, unordered] = lower[:, unordered] = upper[:, unordered] = np.nan
        return Fills(values, fills.se, np.minimum(lower, values), np.maximum(upper, values))

    def _estimate(self, values: Floats, level: float | None) -> Fills:
        fills = self._shared.estimate(values, level=level, denoise=self._options.denoise)
        if self._own and self._say.any():
            own, at = (
                self._own.estimate(values, level=level, denoise=self._options.denoise),
                np.flatnonzero(self._say),
            )
            for shared, local in zip(vars(fills).values(), vars(own).values(), strict=True):
                if shared is not None:
                    say = self._say[at]
                    shared[:, at] = say * local[:, at] + (1 - say) * np.where(say < 1, shared[:, at], 0.0)
        for target, fallback in self._fallbacks:
            if not self._say[target]:
                fallback.write(fills, target, level)
        return fills

    def draw(self, cells: Cells, number: int) -> Fills:
        """One multiple imputation. Its parameters are the same at every site; its noise is each row's."""
        shared = self._shared
        sampler = Sampler(self._model, shared.placement.places, shared.pattern, number)
        salt = text_key(f"{self._model.summary.options.seed}/{number}/{self._site}")
        z, seen = shared.own.encode(shared.placement.numbers(cells.values))
        # Rows that share an id still get noise of their own.
        keys = np.uint64(2) * cells.keys + content_keys(self._columns, cells.values)
        values = shared.values(sampler.draw(z, seen, keys, salt, shared.shift))
        for at, fallback in self._fallbacks:
            own_salt = np.uint64(salt ^ text_key(fallback.column.name))
            values[:, at] = fallback.quantile(uniforms(keys, own_salt, 1)[:, 0])
        return Fills(self._validity.snap(values))


def _plain(column: Column) -> Column:
    return column if column.labels else Column(name=column.name, type="continuous")


def _targets(site_model: SiteModel, columns: Sequence[LocalColumn]) -> tuple[Target, ...]:
    """The table's own columns in their order, then the study's other columns."""
    study, names = site_model.columns, [column.name for column in columns]
    found = match(names, [column.name for column in study])
    own = [
        study[index]
        if index is not None
        else Column(name=local.name, type="nominal" if local.labels else "continuous", labels=local.labels)
        for local, index in zip(columns, found, strict=True)
    ]
    present = set(found)
    lacking = (Target(column, None) for index, column in enumerate(study) if index not in present)
    return (*(Target(column, source) for source, column in enumerate(own)), *lacking)
