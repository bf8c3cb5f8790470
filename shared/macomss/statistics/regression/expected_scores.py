"""The sums for a Newton step on the likelihood of the observed cells alone."""

from typing import Literal

import numpy as np
from pydantic import Field

from macomss.formulas.design import Design
from macomss.numerics.arrays import Floats, Sums
from macomss.statistics.question import Total
from macomss.statistics.regression.at_coefficients import can_be_sent
from macomss.statistics.regression.question import RegressionQuestion, Sites, by_site
from macomss.statistics.regression.redrawing.outcome_model import Fits
from macomss.statistics.regression.rows import CheckedRows


class ExpectedScores(RegressionQuestion):
    """Every candidate of every row has a part in them, so two rounds never differ by a few rows alone."""

    statistic: Literal["expected scores"] = "expected scores"
    fit: Fits
    weighed: bool = Field(description="Else they are of the shared model's plain draws.")

    def fits(self, design: Design, sites: Sites) -> bool:
        return self.fit.suit(design, sites, 1) and not design.spec.predict

    @property
    def _width(self) -> int:
        """Of one side's coefficients at one site."""
        return len(self.fit.centre) + 2

    def totals(self, sites: Sites) -> dict[str, Total]:
        sides = len(self.fit.values)
        shape, rest = (sides, 1 + 2 * sides * self._width), sides * (self._width - 1)
        own = (
            by_site("intercept", shape, sites)
            if self.fit.intercepts > 1
            else {"intercept": Total(shape, sites)}
        )
        flags = {name: Total((1,), sites) for name in ("declined", "unsuited")}
        return own | flags | {"slopes": Total((rest, 1 + 2 * rest), sites)}

    def answer(self, rows: CheckedRows, sites: Sites) -> Sums:
        share = self.zeros(rows, sites)
        (model,) = self.fit.at(rows.design, sites.index(rows.site))
        with np.errstate(all="ignore"):
            term = rows.redrawer.isolating_term(model) if rows.guarded else None
            rows.note_declined([] if term is None else [term])
            sums, unsuited = (
                rows.redrawer.sums(model, weighed=self.weighed) if term is None else (None, False)
            )
        if sums is None or not can_be_sent(sums):
            return share | {"declined": np.ones(1)}
        slopes = np.arange(len(sums)) % self._width > 0
        share[f"intercept of {rows.site}" if self.fit.intercepts > 1 else "intercept"] = sums[~slopes]
        share["unsuited"] = np.full(1, float(unsuited))
        return share | {"slopes": sums[slopes][:, np.concatenate([[True], slopes, slopes])]}

    def read(self, totals: Sums, sites: Sites) -> tuple[Floats, Floats, Floats]:
        """The study's score, complete information and missing information, over the fit's flat values."""
        values, count = self.fit.values, self.fit.intercepts
        places, score = np.arange(values.size).reshape(values.shape), np.zeros(values.size)
        slopes, matrices = places[:, count:].ravel(), np.zeros((2, values.size, values.size))
        score[slopes] = totals["slopes"][:, 0]
        matrices[:, slopes[:, None], slopes] = np.hsplit(totals["slopes"][:, 1:], 2)
        for at, name in enumerate([f"intercept of {site}" for site in sites] if count > 1 else ["intercept"]):
            own = np.column_stack([places[:, at], places[:, count:]]).ravel()
            score[places[:, at]] = totals[name][:, 0]
            matrices[:, places[:, at, None], own] = parts = np.array(np.hsplit(totals[name][:, 1:], 2))
            matrices[:, own[:, None], places[:, at]] = parts.mT
        return score, matrices[0], matrices[1]
