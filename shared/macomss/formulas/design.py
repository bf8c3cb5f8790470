"""An analysis's design: its columns, its terms under R's names, and the matrix for some rows.

Each site builds it for itself, from the formula that it has signed and what the study has released.
"""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from copy import copy
from functools import cached_property

import numpy as np

from macomss.columns.distribution import Distribution
from macomss.columns.expression_tree import Node
from macomss.columns.names import fold, match
from macomss.columns.summary import Column
from macomss.formulas.block import Block as Block
from macomss.formulas.coding import Coding, Term
from macomss.formulas.response import Response
from macomss.formulas.splines import Spline, SplineEffect, plotted
from macomss.formulas.subsets import needed, possible_levels
from macomss.formulas.syntax import FormulaError, parse
from macomss.formulas.terms import MOST_TERMS, Formula
from macomss.formulas.variables import Variable, Variables, crossed
from macomss.notices import Notice, notice
from macomss.numerics.arrays import Bools, Floats, Ints
from macomss.protocol.wire.analysis import AnalysisSpec, Delta

MOST_GROUPS = 12  # of curves, in one plot


class Design:
    """`released` has the study's distribution of each column, without which a spline has no knots. `ordered`
    names the columns whose levels were declared. `older` keeps the columns of levels that the subset rules
    out, as release 0.2 does."""

    def __init__(
        self,
        spec: AnalysisSpec,
        study: Sequence[Column],
        released: Mapping[str, Distribution] | None = None,
        ordered: Collection[str] = (),
        *,
        older: bool = False,
    ) -> None:
        self.spec, self.study, formula = spec, study, Formula.parse(spec.formula)
        self._variables = variables = Variables(study, released)
        self._response = response = Response(formula, spec.family, variables, ordered)
        self.outcome_name, self.event = str(formula.outcome), response.event
        self.event_level = response.level
        self.time_name, self.has_entry = str(formula.time or ""), formula.entry is not None
        self.outcomes = frozenset(range(len(variables.used)))
        left = {fold(column.name) for column in variables.used}
        listed, offsets = formula.terms([column.name for column in study if fold(column.name) not in left])
        self._offsets = list(map(variables.number, offsets))
        self._parts = {node: variables.term(node) for term in listed for node in term}
        self._set_strata([node for node in self._parts if node.calls("strata")], offsets=bool(offsets))
        self.in_formula = len(variables.used)  # the columns after these are in the subset or curves alone
        self._bands = dict(variables.partial_bands)
        self._inside = 1  # what the subset is for a chosen row
        self._set_subset()
        if self._subset and not (older or spec.predict):
            self._drop_levels(self._subset)
        self._set_terms(listed, intercept=formula.has_intercept)
        self._set_curves()
        self.columns, self.coded = tuple(variables.used), frozenset(variables.coded)
        required = set(map(fold, needed(parse(spec.subset, "subset")) if spec.subset else ()))
        self.optional = [  # a chosen row may have no value in these
            at
            for at in range(self.in_formula, len(self.columns))
            if fold(self.columns[at].name) not in required
        ]
        self.selects = bool(spec.subset or self._bands or self.has_entry)  # it may leave whole rows out
        self._deltas = [self._shifted(delta) for delta in spec.deltas]
        self.notices = (*variables.notices, *self._outside_bands())
        self.newer = next(iter(variables.newer), None)  # what release 0.2 refuses, or reads otherwise

    def with_draws(self, draws: int) -> "Design":
        other = copy(self)
        other.spec = self.spec.model_copy(update={"draws": draws})
        return other

    def without_subset(self) -> "Design":
        other = copy(self)
        other._subset = None
        return other

    def outside_subset(self) -> "Design":
        other = copy(self)
        other._inside = 0
        return other

    @property
    def responses(self) -> frozenset[int]:
        """The outcome's columns, less those that only say when a patient entered."""
        return self._response.columns

    @property
    def offset_columns(self) -> frozenset[int]:
        return frozenset(at for each in self._offsets for at in each.columns)

    @property
    def subset_columns(self) -> frozenset[int]:
        return self._subset.columns if self._subset else frozenset()

    def in_subset(self, values: Floats) -> Bools:
        if self._subset is None:
            return np.ones(values.shape[1], np.bool_)
        return np.asarray(self._subset.of(values) == self._inside)

    def chosen(self, values: Floats) -> Bools:
        """The rows of the subset that R would keep. `values` is columns × rows."""
        usable = self._usable(values)
        return usable if self._subset is None else usable & self.in_subset(values)

    def left_out(self, values: Floats) -> Bools:
        """The rows that are not chosen for want of a value, of a band, or of any time at risk."""
        unwanted = (
            np.zeros(values.shape[1], np.bool_) if self._subset is None else self._subset.of(values) == 0
        )
        return np.asarray(~(self.chosen(values) | unwanted))

    def block(self, values: Floats, blank: Bools, rows: Ints) -> Block:
        """Of the chosen rows. A term that is not defined for a row, as log(0) is not, is not finite there."""
        if not (chosen := self.chosen(values)).all():
            values, blank, rows = values[:, chosen], blank[:, chosen], rows[chosen]
        x, response = np.ones((1 + len(self.terms), len(rows))), self._response
        with np.errstate(all="ignore"):
            parts = {node: variable.matrix(values) for node, variable in self._parts.items()}
            for row, term in zip(x[1:], self.terms, strict=True):
                for node, level in term.factors:
                    row *= parts[node][level or 0]
            x[len(x) - len(self._masked) :] = blank[self._masked]
            y = np.array(response.outcome.of(values))
            offset = sum((each.of(values) for each in self._offsets), np.zeros(len(rows)))
        if response.time is None:
            return Block(x, y, offset, rows)
        time = np.array(response.time.of(values))
        entry = np.array(response.entry.of(values)) if response.entry else np.full(len(rows), -np.inf)
        stratum, group = (_places(each, values) for each in (self._strata, self._curves))
        x[1:, stratum < 0] = np.nan
        return Block(x, y, offset, rows, time, entry, stratum, group)

    def estimable(self, sizes: Floats, rows: float) -> tuple[Bools, list[Notice]]:
        """Which terms R would estimate, given the sum of each one's absolute values over this many rows."""
        if self.spec.predict:
            return sizes > 0, []
        return self._coding.estimable(sizes, rows)

    @cached_property
    def formula_terms(self) -> dict[str, tuple[int, ...]]:
        """The places among `terms` of each of the formula's terms, by R's label."""
        labels = [term.label for term in self.terms]
        return {label: tuple(np.flatnonzero(np.array(labels) == label).tolist()) for label in labels}

    @property
    def knots_in_words(self) -> tuple[str, ...]:
        return tuple(part.spline.in_words() for part in self._parts.values() if part.spline)

    @cached_property
    def splines(self) -> tuple[SplineEffect, ...]:
        """Those that are terms by themselves."""
        return tuple(
            self._effect(part, part.spline)
            for node, part in self._parts.items()
            if part.spline and str(node) in self.formula_terms
        )

    def shift(self, column: int, drawn: Floats, step: int | None) -> Floats:
        """A column's drawn cells, moved by its delta. `step` picks one shift of a range."""
        for at, logged, shifts in self._deltas:
            if at == column and (len(shifts) == 1 or step is not None):
                shift = shifts[(step or 0) if len(shifts) > 1 else 0]
                drawn = drawn * math.exp(min(shift, 100)) if logged else drawn + shift
        return drawn

    def shifted_column(self, delta: Delta) -> int:
        return self._shifted(delta)[0]

    def _set_strata(self, calls: list[Node], *, offsets: bool) -> None:
        if offsets and self.spec.family == "cox":
            raise FormulaError("Cox's model takes no offset here. Enter that column as a term.")
        if calls and self.spec.family != "cox":
            raise FormulaError("strata() is for Cox's model. In another, enter that column as a term.")
        factors = {str(part): self._variables.factor(part) for node in calls for part in node.parts}
        self._strata = crossed(factors, named=True) if factors else None
        self.strata_names, self.strata = tuple(factors), self._strata.levels if self._strata else ("",)
        if self._strata and self._strata.columns & self._response.columns:
            raise FormulaError("The strata hold the outcome. Take it out of them.")

    def _set_subset(self) -> None:
        variables, text = self._variables, self.spec.subset
        self._subset = variables.variable(parse(text, "subset")) if text else None
        if self._subset and not self._subset.is_logical:
            raise FormulaError('A subset is a condition, such as age >= 65 & sex == "female".')

    def _drop_levels(self, subset: Variable) -> None:
        """Those that the subset rules out, as lm does. This needs no count, so a private analysis can too."""
        variables = self._variables
        for node, part in self._parts.items():
            kept = possible_levels(part, subset, variables.used) if part.levels else []
            if not 0 < len(kept) < len(part.levels):
                continue
            self._parts[node], gone, taken = part.keeping(kept), part.levels[0], part.levels[kept[0]]
            if len(kept) == 1:
                variables.notices.append(notice("one-level-left", term=str(node), level=taken))
            elif kept[0] > 0:
                variables.notices.append(notice("reference-replaced", term=str(node), gone=gone, taken=taken))

    def _set_terms(self, listed: list[tuple[Node, ...]], *, intercept: bool) -> None:
        spec, variables = self.spec, self._variables
        if spec.predict and not intercept:
            raise FormulaError("A prediction model keeps its intercept. Take out the -1 or the 0.")
        self.intercept = intercept or spec.family == "cox"  # which coxph codes its factors as if it had
        self._coding = Coding(listed, self._parts, intercept=self.intercept, penalised=spec.predict)
        self.terms, self.spans_constant = list(self._coding.terms), self._coding.spans_constant
        if not 1 <= len(self.terms) <= MOST_TERMS:
            raise FormulaError(
                f"A formula needs from 1 to {MOST_TERMS} terms, and this has {len(self.terms)}"
                + (" that can vary in the subset." if spec.subset and not self.terms else ".")
            )
        if both := next((term for term in self.terms if term.columns & self._response.columns), None):
            raise FormulaError(f"The term {both.name} holds the outcome. Take it out of the formula.")
        if aliased := [term.name for term in self._coding.aliased]:
            variables.notices.append(notice("term-aliased", terms=aliased))
            variables.newer.append("an interaction without its main effects")
        if not intercept:
            variables.newer.append("a model without an intercept")
        self._masked = sorted({at for term in self.terms for at in term.columns}) if spec.mask else []
        self.terms += [Term(f"is.na({variables.used[at].name})TRUE", (), frozenset()) for at in self._masked]
        self.names = [term.name for term in self.terms]

    def _set_curves(self) -> None:
        self._curves, text = None, self.spec.curves
        if text:
            is_column = match([text], [column.name for column in self.study]) != [None]
            self._curves = self._variables.factor(
                Node("name", text) if is_column else parse(text, "grouping")
            )
        self.groups = self._curves.levels if self._curves else ()
        self.group_columns = self._curves.columns if self._curves else frozenset[int]()
        if len(self.groups) > MOST_GROUPS:
            raise FormulaError(f"Curves can show {MOST_GROUPS} groups, and {text} has more. Use cut().")
        if self.group_columns & self._response.columns:
            raise FormulaError(f"The curves cannot be grouped by {text}, which holds the outcome.")

    def _usable(self, values: Floats) -> Bools:
        usable: Bools = np.asarray(~np.isnan(values[: self.in_formula]).any(axis=0))
        for band in self._bands.values():
            usable &= ~np.isnan(band.of(values))
        if (entry := self._response.entry) and (time := self._response.time):
            usable &= ~(entry.of(values) >= time.of(values))
        return usable

    def _outside_bands(self) -> Iterator[Notice]:
        """From released numbers, so that a private analysis can warn of it too."""
        for node, band in self._bands.items():
            values, shares = self._variables.over_study(band)
            if self._subset and len(band.columns) == 1 and self._subset.columns == band.columns:
                shares = shares * (self._variables.over_study(self._subset)[0] == 1)
            if share := float(shares @ np.isnan(values)):
                yield notice("outside-breaks", term=str(node), share=max(share, 0.001))

    def _effect(self, part: Variable, spline: Spline) -> SplineEffect:
        """Along its column, in that column's own units, or else along its argument between its knots."""
        name, shown = str(spline.node), self._variables.distribution(part)
        shown = Distribution.of(shown.values, shown.shares * np.isfinite(part.along(shown.values)))
        if len(shown.values) > 1:
            axis, (grid, reference) = self.columns[min(part.columns)].name, plotted(shown)
            basis = spline.basis(part.along(np.append(grid, reference)))
        else:
            axis = str(Spline.argument(spline.node))
            grid, reference = plotted(Distribution.of(np.array(spline.knots), np.ones(len(spline.knots))))
            basis = spline.basis(np.append(grid, reference))
        interacts = any(len(term.factors) > 1 and spline.node in dict(term.factors) for term in self.terms)
        contrasts = (basis[:, :-1] - basis[:, -1:]).T
        return SplineEffect(name, axis, grid, reference, self.formula_terms[name], contrasts, interacts)

    def _shifted(self, delta: Delta) -> tuple[int, bool, tuple[float, ...]]:
        logged = delta.column.startswith("log(") and delta.column.endswith(")")
        at = self._variables.place((delta.column[4:-1] if logged else delta.column).strip("` "))
        if at >= len(self.columns):
            raise FormulaError(f"A delta for '{delta.column}' would change nothing: the formula lacks it.")
        if self.columns[at].labels or self.columns[at].type == "binary" or at in self.coded:
            raise FormulaError(f"A delta moves numbers, and '{delta.column}' has levels.")
        return at, logged, delta.shifts


def _places(factor: Variable | None, values: Floats) -> Ints:
    """Each row's level, or −1 for none."""
    found = np.zeros(values.shape[1]) if factor is None else factor.of(values)
    return np.nan_to_num(found, nan=-1).astype(np.int64)
