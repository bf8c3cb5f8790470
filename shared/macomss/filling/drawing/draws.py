"""A site's multiple imputations, from the shared model and from what the site knows itself."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from macomss.columns.distribution import UNKNOWN, Distribution
from macomss.columns.names import match
from macomss.columns.table import LocalColumn, text_key
from macomss.filling.drawing.full_covariance import GaussianSampler
from macomss.filling.drawing.low_rank import LowRankSampler
from macomss.filling.drawing.sampler import Sampler, SiteContext
from macomss.filling.drawing.support import Support
from macomss.filling.site_model import SiteModel
from macomss.filling.targets import Targets
from macomss.filling.values.margins import ENOUGH, POINTS, SAMPLED, Margin, assumed
from macomss.model.model import Model
from macomss.model.predictors.factor import Factor
from macomss.model.predictors.schur import Schur
from macomss.numerics.arrays import Floats, Keys
from macomss.numerics.kernels.hashing import uniforms


class Draws:
    def __init__(
        self,
        local: SiteModel,
        targets: Targets,
        margins: list[Margin | None],
        pattern: int,
        matched: bool,
        wide: Collection[str] = (),
    ) -> None:
        model, names = local.model, [column.name for column in targets.columns]
        fallbacks = {fallback.column.name: fallback for fallback in local.fallbacks}
        self._found: list[Distribution] = []
        cells = np.zeros(len(names))
        modelled, grid = match(names, model.layout.names), (np.arange(POINTS) + 0.5) / POINTS
        for index, (column, margin, at) in enumerate(zip(targets.columns, margins, modelled, strict=True)):
            if margin:
                found, cells[index] = (
                    margin.distribution,
                    min(margin.cells, SAMPLED if margin.own else np.inf),
                )
            elif column.name in fallbacks:
                found = Distribution.of(fallbacks[column.name].quantile(grid), np.ones(POINTS))
            elif at is not None and (observed := model.cells[at]):
                found, cells[index] = assumed(model, at, column), observed
            else:
                found = UNKNOWN
            self._found.append(found)
        own = np.array([bool(margin and margin.own) for margin in margins])
        columns = [LocalColumn(name=column.name, labels=column.labels) for column in targets.columns]
        support = Support.of(self._found, cells, [margin.gains if margin else None for margin in margins])
        self._own = SiteContext(local.site, columns, targets.own, support, own, 0, wide=wide)
        self._shared = replace(self._own, pattern=pattern, intercepts=local.intercepts, level=local.level)
        self._local, self._names, self._own_enough = local, names, np.flatnonzero(own & (cells >= ENOUGH))
        self._matched = matched
        self._made: tuple[int, Sampler | None, Sampler | None] | None = None  # for the last number

    def draw(self, table: Floats, keys: Keys, number: int) -> None:
        """Fill the blanks in place."""
        made = self._made
        if made is None or made[0] != number:
            made = self._made = number, *self._samplers(number)
        _, own, shared = made
        if own:
            own.draw(drawn := table.copy(), keys)
            table[:, self._own_enough] = drawn[:, self._own_enough]
        if shared:
            shared.draw(table, keys)
        # What no model knows comes from its distribution alone.
        seed = f"{self._local.model.summary.options.seed}/{number}/{self._local.site}"
        for at in np.flatnonzero(np.isnan(table).any(axis=0)):
            found, rows = self._found[at], np.isnan(table[:, at])
            if len(found.values):
                shares = uniforms(keys[rows], np.uint64(text_key(f"{seed}/{self._names[at]}")), 1)[:, 0]
                table[rows, at] = found.values[np.searchsorted(np.cumsum(found.shares)[:-1], shares)]

    def _samplers(self, number: int) -> tuple[Sampler | None, Sampler | None]:
        """In a private study, a site's own fit knows its own columns better than the noisy sums do."""
        model, refit = self._local.model, self._local.refinement
        own = _sampler_for(refit.model, self._own, number) if refit and model.summary.privacy else None
        return own, _sampler_for(model, self._shared, number, matched=self._matched)


def _sampler_for(model: Model, context: SiteContext, number: int, *, matched: bool = True) -> Sampler | None:
    """None if every column of the model is constant."""
    if model.relations and not matched:
        return GaussianSampler(model, context, number, model.relations, None)
    if model.relations:
        key = context.site, frozenset(c.name for c in context.columns[: context.own]), context.local.any()
        if key not in model.cache:
            model.cache[key] = GaussianSampler(model, context, 0, model.relations, None).correction()
        return GaussianSampler(model, context, number, model.relations, model.cache[key])
    fit = model.fit.predictor
    varies = model.encoding.sd.any()
    return LowRankSampler(model, context, number, fit) if varies and isinstance(fit, Factor | Schur) else None
