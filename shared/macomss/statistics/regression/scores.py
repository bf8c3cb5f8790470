"""The sums at given coefficients: for a Newton step, and for the sites' disagreement."""

from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from macomss.formulas.design import Design
from macomss.numerics.arrays import Floats, Sums
from macomss.numerics.parallel import ordered_map
from macomss.numerics.records import Matrix, Vector, require
from macomss.options import MAX_DRAWS
from macomss.statistics.question import Total
from macomss.statistics.regression.disagreement import cochran_terms, own_estimate
from macomss.statistics.regression.disclosure import isolating_term
from macomss.statistics.regression.families import Derivatives, derivatives
from macomss.statistics.regression.question import RegressionQuestion, Sites, by_site
from macomss.statistics.regression.rows import CheckedRows, Part

_LARGEST = 1e16  # that secure sums can carry for any roster


class AtCoefficients(RegressionQuestion):
    """Several fits at once, with each term less its `centre` and over its `scale`. Over the part "draws", the
    first fit is of the first draw, and so on."""

    part: Part
    step: int | None = Field(default=None, ge=0, description="Which shift of a delta's range.")
    centre: Vector
    scale: Vector
    unit: float = Field(gt=0)
    intercepts: Matrix  # fits × sites, or fits × 1 for one that all share
    slopes: Matrix

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        require(1 <= len(self.slopes) == len(self.intercepts) <= MAX_DRAWS, "too many or too few fits")
        require(len(self.centre) == len(self.scale) == self.slopes.shape[1], "the parts differ in width")
        require((self.scale > 0).all(), "negative scale")
        return self

    def fits(self, design: Design, sites: Sites) -> bool:
        spec = design.spec
        return (
            len(self.centre) == len(design.terms)
            and self.intercepts.shape[1] == (len(sites) if spec.site_effects and spec.family != "cox" else 1)
            and (self.part in ("draws", "complete")) != spec.predict
            and len(self.slopes) <= {"draws": spec.draws, "complete": 1, "test": 1}.get(self.part, MAX_DRAWS)
            and (self.step is None or self.step < len(spec.tipping.shifts if spec.tipping else ()))
        )

    def own(self, fit: int, rows: CheckedRows, sites: Sites) -> Floats:
        """One fit's coefficients on the site's own scale."""
        intercept = self.intercepts[fit, sites.index(rows.site) if self.intercepts.shape[1] > 1 else 0]
        return np.asarray(np.append(intercept, self.slopes[fit]) @ rows.basis(self.centre, self.scale))

    def checked(self, rows: CheckedRows, sites: Sites) -> list[Derivatives | int]:
        """For each fit its sums, or else the term that keeps them at the site."""

        def work(fit: int) -> Derivatives | int:
            blocks = rows.blocks(self.part, fit if self.part == "draws" else 0, self.step)
            own = self.own(fit, rows, sites)
            sums = derivatives(rows.design.spec.family, blocks, own, self.unit)
            basis = rows.basis(self.centre, self.scale)
            with np.errstate(all="ignore"):
                score, information = basis @ sums.score, basis @ sums.information @ basis.T
                sizes = np.abs(
                    [sums.likelihood, sums.pearson, np.abs(score).max(), np.abs(information).max()]
                )
            # Coefficients so steep that no row has any weight would turn the score into a threshold test.
            steep = rows.guarded and sums.gram[0, 0] < 1e-9 < np.abs(sums.score).max()
            if steep or not (sizes < _LARGEST).all():
                return int(np.argmax(np.abs(own[1:])))
            term = isolating_term(blocks, sums.gram, sums.weights) if rows.guarded else None
            if term is not None:
                return term
            return Derivatives(sums.likelihood, sums.pearson, score, information, np.zeros(0), np.zeros(0))

        return list(ordered_map(work, range(len(self.slopes))))


class Scores(AtCoefficients):
    """What a Newton step needs. A step that overshoots may be declined, and is then halved."""

    statistic: Literal["scores"] = "scores"
    part: Literal["draws", "complete", "training", "development"]

    def totals(self, sites: Sites) -> dict[str, Total]:
        fits, terms = self.slopes.shape
        shape = (fits, terms + 2)  # its score, then its row of the information
        own = (
            by_site("intercept", shape, sites)
            if self.intercepts.shape[1] > 1
            else {"intercept": Total(shape, sites)}
        )
        return own | {"fit": Total((fits, 3), sites), "slopes": Total((fits, terms, terms + 1), sites)}

    def answer(self, rows: CheckedRows, sites: Sites) -> Sums:
        share = {
            name: np.zeros(total.shape)
            for name, total in self.totals(sites).items()
            if rows.site in total.sites
        }
        intercept = share[f"intercept of {rows.site}" if self.intercepts.shape[1] > 1 else "intercept"]
        results = self.checked(rows, sites)
        for fit, sums in enumerate(results):
            if isinstance(sums, int):
                share["fit"][fit, 2] = 1.0
                continue
            both = np.column_stack([sums.score, sums.information])
            intercept[fit], share["slopes"][fit] = both[0], np.delete(both[1:], 1, axis=1)
            share["fit"][fit, :2] = sums.likelihood, sums.pearson
        if self.part == "draws" and self.step is None:
            rows.note_declined([term for term in results if isinstance(term, int)])
        return share


class Disagreements(AtCoefficients):
    """The terms of Cochran's Q. A site's own estimates stay with it."""

    statistic: Literal["disagreement"] = "disagreement"
    part: Literal["draws"]

    def totals(self, sites: Sites) -> dict[str, Total]:
        return {"sums": Total((4, len(self.centre)), sites)}

    def answer(self, rows: CheckedRows, sites: Sites) -> Sums:
        results = self.checked(rows, sites)
        own = [own_estimate(each.score, each.information) for each in results if not isinstance(each, int)]
        if len(own) < len(results):
            return {"sums": np.zeros((4, len(self.centre)))}
        steps, variances = np.moveaxis(np.array(own), 1, 0)
        between = (steps + self.slopes).var(axis=0, ddof=1) * (1 + 1 / len(own)) if len(own) > 1 else 0.0
        absent = set(np.flatnonzero(np.isnan(rows.cohort.values).all(axis=1)).tolist())
        has = [not (term.columns | rows.design.outcomes) & absent for term in rows.design.terms]
        return {
            "sums": cochran_terms(steps.mean(axis=0), np.where(has, variances.mean(axis=0) + between, np.inf))
        }
