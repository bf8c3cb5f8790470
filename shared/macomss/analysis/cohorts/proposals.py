"""What the shared model draws for the blanks of an analysis's columns."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from macomss.analysis.cohorts.evidence import Evidence
from macomss.analysis.cohorts.sources import in_study_terms
from macomss.analysis.compatibility import Compatibility
from macomss.columns.expression import parsed
from macomss.columns.names import fold, match
from macomss.columns.summary import Column
from macomss.columns.table import Cells, Table, row_keys
from macomss.columns.visits import histories_of
from macomss.filling.drawing.widening import widened
from macomss.filling.filler import Filler
from macomss.filling.site_model import SiteModel
from macomss.filling.targets import Targets
from macomss.numerics.arrays import Bools, Floats, Ints
from macomss.options import FillOptions
from macomss.statistics.regression.cohort import Cohort
from macomss.statistics.regression.redrawing.tilt import moments

_BATCH_CELLS = 1 << 18
SYNTHETIC_ROWS = 10_000
_NUMBERS = "continuous", "count"
_APART = np.uint64(0x9E3779B97F4A7C15)  # between the keys of a row's copies


class Proposals:
    """Results are for each of the design's columns, as draws × its cells that `blank` marks."""

    def __init__(
        self, table: Table, terms: Compatibility, model: SiteModel, hidden: Collection[str] = ()
    ) -> None:
        self.table, self.terms, self._model, self._barred = table, terms, model, hidden
        self._columns, targets = terms.design.columns, Targets(model.columns, table.columns).columns
        names, barred = [column.name for column in self._columns], set(map(fold, hidden))
        self._targets = match(names, [column.name for column in targets])
        self.limits = [self._limits(name) for name in names]
        used = None if terms.uses_other_columns else self._own_names(targets)
        source = _relating(model, used) if used is not None and terms.refits_model else model
        # Matching bends the draws away from the normal model, whose view of the outcome is to be taken out.
        exchanges = terms.redraws and not (terms.fits_shared_view or terms.kept) and model.model.relations
        matched = not (exchanges or terms.refits_model)
        self._filler_for = partial(
            Filler, source, table.columns, FillOptions(), matched=matched, tails=terms.open_ended
        )
        self._filler = self._filler_for()
        self._hidden = [
            at
            for at, column in enumerate(table.columns)
            if fold(column.name) in barred or (used is not None and fold(column.name) not in used)
        ]
        self.keys = np.concatenate(list(table.map(lambda cells: cells.keys)))
        # A model that cannot be drawn from must fail whether or not this table has a blank.
        self._filler.draw(self._empty(1), 1)

    @cached_property
    def uninformed(self) -> Floats | None:
        return self.moments(self.synthetic()) if self.terms.kept and self._evidence else None

    def draws(self, blank: Bools) -> list[Floats]:
        numbers, draw = range(1, self.terms.design.spec.draws + 1), self._filler.draw
        if self.terms.refits_model:
            return self.fills(blank, range(len(numbers)))
        return self._of(blank, len(numbers), lambda cells: (draw(cells, n).values[None] for n in numbers))

    def best(self, blank: Bools) -> list[Floats]:
        return self._of(blank, 1, lambda cells: iter([self._filler.fill(cells).values[None]]))

    def fills(self, blank: Bools, numbers: range) -> list[Floats]:
        """More candidates, all at the model's own parameters."""
        return self._copies(blank, numbers, lambda cells: self._filler.draw(cells, 0).values)

    def wide_fills(self, blank: Bools, numbers: range) -> tuple[list[Floats], list[Floats]]:
        def weights(cells: Cells) -> Floats:
            keys, found = (
                row_keys(self.table.columns, cells),
                np.ones((len(cells.keys), len(self._filler.targets))),
            )
            for name, at in self._wide.items():
                found[:, at] = widened(keys, name)[1]
            return found

        fills = self._copies(blank, numbers, lambda cells: self._wide_filler.draw(cells, 0).values)
        return fills, self._copies(blank, numbers, weights, as_they_are=True)

    @cached_property
    def _wide(self) -> dict[str, int]:
        """The columns that have tails, and the target of each."""
        pairs = zip(self._columns, self._targets, strict=True)
        return {c.name: at for c, at in pairs if at is not None and c.type in _NUMBERS}

    @cached_property
    def _wide_filler(self) -> Filler:
        return self._filler_for(wide=list(self._wide))

    def _copies(
        self, blank: Bools, numbers: range, make: Callable[[Cells], Floats], *, as_they_are: bool = False
    ) -> list[Floats]:
        """What is made of a copy of each patient, for each number."""

        def copies(cells: Cells) -> Iterator[Floats]:
            rows, size = len(cells.keys), max(_BATCH_CELLS // cells.values.size, 1)
            for start in range(0, len(numbers), size):
                steps = np.array(numbers[start : start + size], np.uint64) * _APART
                tiled = cells.take(np.tile(np.arange(rows), len(steps)))
                for keys in (tiled.keys, *([tiled.visits.patients] if tiled.visits else ())):
                    keys += np.repeat(steps, rows)
                yield make(tiled).reshape(len(steps), rows, -1)

        return self._of(blank, len(numbers), copies, as_they_are=as_they_are)

    def where_blanks_depend(self, cohort: Cohort) -> Cohort:
        other = Proposals(self.table, replace(self.terms, blanks_depend=True), self._model, self._barred)
        return replace(cohort, fills=other.draws(cohort.blank), proposer=other)

    def moments(self, values: Floats) -> Floats:
        return moments(self._evidence.covariates(values) if self._evidence else values[:0])

    def ordinary(self, values: Floats) -> Bools:
        layout, limits = self._model.model.layout, self._model.model.encoding.limits
        within = np.ones(values.shape[1], np.bool_)
        for column, cells in zip(self._columns, values, strict=True):
            if column.name in layout.names and column.type in _NUMBERS:
                _, low, high, _ = limits[:, layout.first[layout.names.index(column.name)]]
                within &= ~((cells < low) | (cells > high))
        return within

    def features(self, values: Floats) -> Floats:
        model, found = self._model.model, np.empty((len(self.terms.features), values.shape[1]))
        for row, (at, logged) in zip(found, self.terms.features, strict=True):
            own = model.encoding.at(model.layout.first[[model.layout.names.index(self._columns[at].name)]])
            if logged:
                row[:] = (np.log1p(np.maximum(values[at], 0.0) / own.offset) - own.centre) / own.scale
            else:
                row[:] = (values[at] - own.mean) / own.unit
        return found

    def evidence(self, values: Floats, outside: Bools) -> Floats | None:
        return self._evidence(values, outside) if self._evidence else None

    @cached_property
    def _evidence(self) -> Evidence | None:
        return Evidence(self.terms, self._model, self.synthetic) if self.terms.model.relations else None

    def synthetic(self, rows: int = SYNTHETIC_ROWS) -> Floats:
        """The design's columns, in rows that are all the model's own."""
        drawn = self._filler.draw(self._empty(rows), 0).values
        return np.array([self._in_study_terms(drawn, at) for at in range(len(self._columns))])

    def _of(
        self,
        blank: Bools,
        count: int,
        make: Callable[[Cells], Iterator[Floats]],
        *,
        as_they_are: bool = False,
    ) -> list[Floats]:
        """`make` gives some rows' completed tables, a few at a time. They are put in the study's terms."""
        drawn, wanted = np.flatnonzero(blank.any(axis=1)).tolist(), np.unique(self.keys[blank.any(axis=0)])
        sources = match([self._columns[at].name for at in drawn], [each.name for each in self.table.columns])
        limits, hidden = [self.limits[at] for at in drawn], self._hidden
        convert = partial(self._in_study_terms, as_they_are=as_they_are)

        def work(cells: Cells) -> tuple[Ints | None, list[Bools], list[Floats]]:
            gaps = np.tile(np.isin(cells.keys, wanted), (len(drawn), 1))
            for gap, own, ends in zip(gaps, sources, limits, strict=True):
                if own is not None:
                    gap &= np.isnan(cells.values[:, own]) | np.isin(cells.values[:, own], ends)
            needed, visits, done = gaps.any(axis=0), cells.visits, 0
            rows = np.flatnonzero(np.isin(visits.patients, visits.patients[needed]) if visits else needed)
            some, fills = cells.take(rows), [np.empty((count, size)) for size in gaps.sum(axis=1)]
            some.values[:, hidden] = np.nan
            for tables in make(some) if len(rows) else ():
                for at, gap, out in zip(drawn, gaps[:, rows], fills, strict=True):
                    out[done : done + len(tables)] = convert(tables, at)[:, gap]
                done += len(tables)
            return visits.rows if visits else None, list(gaps), fills

        result, histories = [np.zeros((count, 0)) for _ in self._columns], histories_of(self.table)
        if not drawn:
            return result
        places, by_column, fills = zip(*(histories or self.table).map(work), strict=True)
        order = np.concatenate(places) if histories else np.arange(len(self.keys))
        for index, at in enumerate(drawn):
            rows = order[np.concatenate([chunk[index] for chunk in by_column])]
            kept = np.flatnonzero(blank[at, rows])
            found = np.hstack([chunk[index] for chunk in fills])
            result[at] = np.take(found, kept[np.argsort(rows[kept], kind="stable")], axis=1)
        return result

    def _in_study_terms(self, tables: Floats, at: int, *, as_they_are: bool = False) -> Floats:
        if (target := self._targets[at]) is None:
            return np.full(tables.shape[:-1], 1.0 if as_they_are else np.nan)
        if as_they_are:
            return tables[..., target]
        return in_study_terms(tables[..., target], self._filler.targets[target].column, self._columns[at])

    def _empty(self, rows: int) -> Cells:
        return Cells(np.full((rows, len(self.table.columns)), np.nan), np.arange(rows, dtype=np.uint64))

    def _own_names(self, targets: Sequence[Column]) -> set[str]:
        """The formula's and the subset's columns, and those that their definitions name."""
        design, knows_outcome = self.terms.design, self._model.model.relations is not None
        places = (set(range(design.in_formula)) | design.subset_columns) - (
            set() if knows_outcome else self.terms.explained
        )
        columns = [targets[at] for each in places if (at := self._targets[each]) is not None]
        texts = [text for column in columns for text in (column.derived, column.applies_when) if text]
        return set(
            map(fold, [*(c.name for c in columns), *(name for text in texts for name in parsed(text).names)])
        )

    def _limits(self, name: str) -> tuple[float, ...]:
        """What stands in a column's censored cells, if draws give those a number. The shared model cannot."""
        columns, model = self.table.columns, self._model
        (own,) = match([name], [column.name for column in columns])
        (drawn,) = match(
            [name], [*{each.name for each in model.tails} | {each.name for each in model.limits}]
        )
        if own is None or drawn is None or self.terms.design.spec.predict:
            return ()
        return columns[own].below + columns[own].above


def _relating(bare: SiteModel, names: set[str]) -> SiteModel:
    """Without the other columns, which would be drawn only to be forgotten. A noisy column's distribution is
    not quite its part in the normal model, so each would bend the draws that follow it."""
    model, layout = bare.model, bare.model.layout
    places = np.flatnonzero(np.array([fold(name) in names for name in layout.names])[layout.owner])
    if not (model.relations and np.isin(model.relations.features.places, places).any()):
        return bare
    return bare.model_copy(update={"model": model.changed(within=model.relations.among(places))})
