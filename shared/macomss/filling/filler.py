"""A site's model applied to rows of numbers. A row's result depends on its patient's rows alone."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from macomss.columns.censoring import beyond_limits, uncensored
from macomss.columns.fills import Fills
from macomss.columns.names import match
from macomss.columns.summary import Column
from macomss.columns.table import Cells, LocalColumn, row_keys, text_key
from macomss.filling.drawing.draws import Draws
from macomss.filling.drawing.tails import open_ended
from macomss.filling.rules.enforcing import RuleEnforcer
from macomss.filling.rules.formulas import Formulas
from macomss.filling.rules.rules import Rules
from macomss.filling.rules.skips import Skips
from macomss.filling.site_estimates import SiteEstimator, unknown_to_study
from macomss.filling.site_model import SiteModel
from macomss.filling.targets import Targets
from macomss.filling.trajectories.constants import Constants
from macomss.filling.trajectories.draws import TrajectoryDraws
from macomss.filling.values.possible import PossibleValues
from macomss.numerics.arrays import Bools, Floats, Keys
from macomss.options import FillOptions


class Filler:
    """A model made ready for one set of columns. No result depends on an earlier call."""

    def __init__(
        self,
        model: SiteModel,
        columns: Sequence[LocalColumn],
        options: FillOptions,
        *,
        matched: bool = True,
        tails: Collection[str] = (),
        wide: Collection[str] = (),
    ) -> None:
        """Without `matched`, draws skip `drawing.matching`. That is quicker, and will do for a plot.

        An analysis also asks for `drawing.tails` and `drawing.widening` of some columns.
        """
        self._local, self._options, self._columns, self._matched = model, options, columns, matched
        self._targets, self._tails, self._wide = Targets(model.columns, columns), tails, wide
        self.targets, named = self._targets.all, self._targets.columns
        self._estimator = SiteEstimator(model, columns, named, past_only=options.past_only)
        self._margins = model.margins_of(self._targets)
        if model.model.summary.options.raw_scale:
            self._possible = PossibleValues([_plain(column) for column in named], [None] * len(named))
        else:
            self._possible = PossibleValues(named, self._margins)
        rules = model.rules or Rules()
        self._enforcer = RuleEnforcer(rules, named, self._possible) if rules.between_values else None
        self._formulas = Formulas(named, self._possible)
        self._skips = Skips(named, rules, self._formulas, self._possible)
        self._beyond_limits = partial(beyond_limits, model.limits, [column.name for column in named])
        self._numeric = np.flatnonzero([not (c.labels or named[at].labels) for at, c in enumerate(columns)])

    def fill(self, cells: Cells, *, intervals: bool = False) -> Fills:
        """Without `visits`, each row is filled from its own cells."""
        if not (constants := self._constants(cells)):
            return self._fill(cells, intervals)
        fills = self._fill(replace(cells, values=constants.values), intervals)
        return constants.settle(fills, self._targets.table(constants.values))

    def draw(self, cells: Cells, number: int) -> Fills:
        """One multiple imputation, of whole trajectories given `visits`. A censored cell gets a number."""
        if not (constants := self._constants(cells)):
            return self._draw(cells, number)
        cells, known = replace(cells, values=constants.values), self._targets.table(constants.values)
        fills = constants.settle(self._draw(cells, number), known)
        if self._local.over_time:
            return fills
        # Each single row was drawn beside another value of the constant, so the rest is drawn again.
        own = np.intersect1d(constants.targets, self._numeric)
        cells.values[:, own], known[:, constants.targets] = (
            fills.values[:, own],
            fills.values[:, constants.targets],
        )
        return constants.settle(self._draw(cells, number), known)

    def _constants(self, cells: Cells) -> Constants | None:
        if cells.visits is None or not len(cells.keys):
            return None
        source, names = self._local.over_time, [target.column.name for target in self.targets]
        constant = list({*cells.visits.terms.constant, *(source.constant if source else ())})
        targets = np.unique([at for name in constant for at in match([name], names) if at is not None])
        return (
            Constants(cells, self._columns, targets, past_only=self._options.past_only)
            if len(targets)
            else None
        )

    def _fill(self, cells: Cells, intervals: bool) -> Fills:
        options, possible, valid = self._options, self._possible, self._options.fill == "valid"
        values, known = uncensored(self._local.tails, self._columns, cells.values), None
        if self._enforcer or self._formulas or self._skips:
            blank = self._blank(values)
            (known, asked), values = self._known(values, blank), values.copy()
            values[:, self._numeric] = self._evidence(known, blank, cells)[:, self._numeric]
        level = options.level if intervals or (valid and possible.needs_errors) else None
        fills = self._estimator.estimate(values, level, options.denoise, cells.visits)
        filled = possible.valid(fills.values, fills.se) if valid else possible.expected(fills.values)
        self._beyond_limits(filled, True)
        if known is not None:
            whole = self._with_rules(np.where(np.isnan(known), filled, known), known, blank, asked, valid)
            filled = np.where(blank, whole, filled)
        if not intervals or fills.se is None or fills.lower is None or fills.upper is None:
            return Fills(filled)
        se = fills.se
        lower = possible.interval_end(fills.lower, valid=valid)
        upper = possible.interval_end(fills.upper, valid=valid)
        self._beyond_limits(lower, True)
        self._beyond_limits(upper, True)
        if known is not None:
            settled = blank & ~np.isnan(known)
            se[settled], lower[settled], upper[settled] = 0.0, filled[settled], filled[settled]
        # Unordered levels have no standard error and no interval.
        unordered = [at for at, target in enumerate(self.targets) if target.column.type == "nominal"]
        se[:, unordered] = lower[:, unordered] = upper[:, unordered] = np.nan
        se = np.where(np.isnan(filled), np.nan, se)
        return Fills(filled, se, np.minimum(lower, filled), np.maximum(upper, filled))

    def _draw(self, cells: Cells, number: int) -> Fills:
        # Rows that share an id still get noise of their own.
        keys = row_keys(self._columns, cells)
        salt = text_key(f"{self._local.model.summary.options.seed}/{number}/{self._local.site}")
        blank = self._blank(cells.values)
        values = uncensored(self._local.tails, self._columns, cells.values, (keys, salt))
        known, asked = self._known(values, blank)
        first = self._over_time(number, known, blank, keys, cells)
        table = self._skips.draw(known, asked, keys, partial(self._from_model, number), salt, first)
        self._beyond_limits(table, blank)
        return Fills(self._with_rules(table, known, blank, asked, True))

    def _from_model(self, number: int, known: Floats, keys: Keys) -> Floats:
        self._draws.draw(table := known.copy(), keys, number)
        return np.where(np.isnan(known), self._possible.declared.snap(table), known)

    def _over_time(self, number: int, known: Floats, blank: Bools, keys: Keys, cells: Cells) -> Floats | None:
        """What the trajectories leave blank is drawn from single rows, given the rest."""
        if cells.visits is None or self._trajectories is None:
            return None
        table = self._trajectories.draw(self._evidence(known, blank, cells), cells.visits, number)
        np.copyto(table, known, where=~np.isnan(known))
        if len(rows := np.flatnonzero(np.isnan(table).any(axis=1))):
            table[rows] = self._from_model(number, table[rows], keys[rows])
        return table

    @cached_property
    def _trajectories(self) -> TrajectoryDraws | None:
        local, targets, past_only = self._local, self._targets, self._options.past_only
        skipped = unknown_to_study(local, targets.columns) if local.model.trajectories else []
        if (source := local.over_time) is None:
            return None
        return TrajectoryDraws(
            source, targets, self._margins, self._possible, skipped=skipped, past_only=past_only
        )

    @cached_property
    def _draws(self) -> Draws:
        margins = open_ended(self._local.model, self._targets.columns, self._margins, self._tails)
        return Draws(
            self._local, self._targets, margins, self._estimator.shared.pattern, self._matched, self._wide
        )

    def _blank(self, values: Floats) -> Bools:
        absent = len(self.targets) - values.shape[1]
        return np.pad(np.isnan(values), [(0, 0), (0, absent)], constant_values=True)

    def _known(self, values: Floats, blank: Bools) -> tuple[Floats, Bools]:
        """The cells by target, with those that the site's rules settle, and which were surely asked for."""
        table, asked = self._targets.table(values), ~blank
        self._skips.deduce(table, asked)
        if self._enforcer:
            self._enforcer.deduce(table)
        return table, asked

    def _evidence(self, known: Floats, blank: Bools, cells: Cells) -> Floats:
        """What a rule deduces in a row that may not hold the column's form must not reach the other rows."""
        if not (cells.visits and self._local.over_time):
            return known
        doubtful = np.zeros(known.shape[1], np.bool_)
        doubtful[: len(self._columns)] = [column.partial for column in self._columns]
        return np.where(blank & doubtful, np.nan, known)

    def _with_rules(self, table: Floats, known: Floats, blank: Bools, asked: Bools, valid: bool) -> Floats:
        if self._enforcer:
            self._enforcer.enforce(table, np.isnan(known), valid=valid)
        if self._skips:
            self._skips.mend(table, known, asked)
        if self._formulas:
            self._formulas.apply(table, blank, valid=valid)
        return table


def _plain(column: Column) -> Column:
    return column if column.labels else Column(name=column.name, type="continuous")
