"""The steps in which a private analysis makes its draws agree with its formula.

Each is a step of Newton's method on the observed cells, for the coefficients and for what else the draws rest
on: the covariates' distribution and, if a patient's place in the subset may be blank, the fit outside it.
"""

from dataclasses import dataclass, replace
from typing import Any, Self, cast

import numpy as np
from scipy.special import expit

from macomss.analysis.cohorts.evidence import covariate_names
from macomss.analysis.compatibility import Compatibility
from macomss.analysis.private import spending
from macomss.analysis.private.characteristics import Population
from macomss.analysis.private.covariates import Response, Tilts
from macomss.analysis.private.rates import RatePosition
from macomss.analysis.private.simulation import model_moments
from macomss.analysis.private.spending import Noisy, Replies, Shares
from macomss.analysis.private.steps import Missing, Position, matrices
from macomss.numerics.arrays import Floats
from macomss.statistics.private.noise import noise_sd
from macomss.statistics.private.redraws import NoisyBlanks, NoisyMissing, Redraw, Step
from macomss.statistics.private.regression import NoisyRegressionQuestion

Questions = dict[str, NoisyRegressionQuestion]

_CORRELATED, _EVIDENT = 0.12, 3.0  # blanks with the outcome: how far, and in deviations of the noise
_WORST_RESIDUAL = 3.0  # in the steps on the way, where the draws need the residuals' spread closely
_CUT = 1.5  # of a linear model's score in those steps, over its reach. They can afford no wider one
_MOMENTS_VARY = 3.0  # between a row's draws: a bound on their variance that few rows pass


@dataclass(frozen=True)
class Redraws:
    terms: Compatibility
    tilts: Tilts | None
    outside: Position | None
    taken: int = 0
    varying: Floats | float = 0.0  # the roster × what `NoisyMissing` sums, averaged over the steps
    response: Response | None = None

    @staticmethod
    def first_questions(terms: Compatibility, position: Position) -> Questions:
        """A private model describes observed cells, so main effects too need redraws if blanks follow y."""
        if not terms.protocol.redraws:
            return {}
        layout, names = terms.model.layout, [column.name for column in terms.design.columns]
        lacking = ~layout.has[:, np.isin(layout.names, names)]
        absent = np.array([lacking[layout.sites.index(site)].sum() for site in position.roster], np.float64)
        return {
            "blanks": NoisyBlanks(share=spending.BLANKS, bound=3.0, absent=absent, **_outcome_scale(position))
        }

    @classmethod
    def needed(
        cls, terms: Compatibility, position: Position, people: Population, first: Replies, rho: float
    ) -> Self | None:
        # Draws that ignore the outcome shrink a slope by its share of blanks, even one too small to show.
        if not first or (np.all(people.complete == people.rows) and not terms.kept):
            return None
        terms, design = replace(terms, blanks_depend=_follow_outcome(first["blanks"])), terms.design
        if not terms.redraws:
            return None
        blanks, names = {row.column: row.overall.blank for row in people.table}, covariate_names(terms)
        unsure = any(blanks.get(design.columns[at].name) for at in design.subset_columns)
        outside = position if unsure and _shows(position, people.others or 0.0, rho) else None
        if not names:
            return cls(terms, None, outside)
        sample = model_moments(terms, everyone=bool(outside))
        shares = np.array([blanks.get(name, 0.0) for name in names])
        return cls(terms, Tilts.start(sample, shares, len(position.roster)), outside)

    @property
    def shares(self) -> list[float]:
        """Of a further step's, for each step before the last. Far from the answer, more are needed."""
        if self.terms.blanks_depend:
            return [0.3, 0.3, 0.4, 0.6]
        return [0.4, 0.4, 1.0] if self.terms.kept else [0.4, 1.0]

    def at(self, position: Position) -> Redraw:
        return Redraw(
            step=_step(position, "score"),
            outside=_step(self.outside, "score") if self.outside and self.taken else None,
            tilts=self.tilts.values if self.tilts and self.taken else None,
            blanks_depend=self.terms.blanks_depend,
        )

    def step(self, position: Position, further: Shares) -> Questions:
        """A linear model's residuals are asked for `besides`."""
        asked = _on_the_way(position, further, self.shares[self.taken])
        if position.coefficients.design.spec.family == "linear":
            del asked["residuals"]
        return asked

    def step_outside(self, further: Shares) -> Questions:
        if self.outside is None or self.taken < len(self.shares) - 2:
            return {}
        return _on_the_way(self.outside, further, spending.OUTSIDE, outside=True)

    def besides(self, position: Position) -> Questions:
        step, width = _step(position, "information"), len(self.tilts.sample) if self.tilts else 0
        last = self.taken == len(self.shares)
        times = spending.DECISIVE if last and self.terms.blanks_depend else 1.0
        bound = step.bound + _MOMENTS_VARY / np.sqrt(2) * bool(width)
        asked: Questions = {
            "missing": NoisyMissing(
                share=spending.MISSING * (1 + self.terms.blanks_depend), bound=bound, step=step, width=width
            )
        }
        if self.tilts:
            asked["covariates"] = self.tilts.question(
                spending.COVARIATES * times, everyone=bool(self.outside)
            )
        if position.coefficients.design.spec.family == "linear":
            asked |= _on_the_way(position, {"residuals": spending.SPREAD}, times)
        return asked

    def after(self, position: Position, replies: Replies) -> tuple[Self, Position]:
        """The missing information changes little from step to step, so its noise is averaged."""
        sites, taken, width = position.roster, self.taken + 1, len(position.coefficients.centre) + 1
        varying = (np.array(matrices(replies["missing"], sites)) + self.taken * self.varying) / taken
        noise, lost = replies["missing"].sd / np.sqrt(taken), varying[:, :width, :width]
        pulls, added, response = np.zeros(lost.shape[:2]), np.zeros((width, width)), None
        if self.tilts:
            whole = varying[..., width:].sum(axis=0)
            variance = position.residuals(replies)[0] if "residuals" in replies else 1.0
            response = self.tilts.read(
                replies["covariates"], sites, variance, whole, noise * np.sqrt(len(sites))
            )
            lost = lost + response.rows[:, None, None] * response.lost
            pulls, added = response.pulls, response.noise
        missing = Missing(lost, noise, pulls, added[1:, 1:])
        return replace(self, taken=taken, varying=varying, response=response), replace(
            position, missing=missing
        )

    def following(self, before: Position, after: Position) -> Self:
        """With the tilts that go with this step of the coefficients."""
        if not (self.tilts and self.response):
            return self
        moves, gain = after.by_site - before.by_site, 2 / (1 + self.taken)  # which averages the noise
        return replace(self, tilts=self.tilts.stepped(self.response, moves, gain))

    def stepped_outside(self, replies: Replies) -> Self:
        if not (self.outside and replies):
            return self
        answers = self.outside.read(replies).shrunk()
        return replace(self, outside=self.outside.stepped(answers).rewhitened(answers).rescaled(replies))


def _step(position: Position, name: str) -> Step:
    return cast(Step, position.questions("draws", {name: 1.0})[name])


def _on_the_way(position: Position, shares: Shares, times: float, *, outside: bool = False) -> Questions:
    linear = position.coefficients.design.spec.family == "linear"
    position = replace(position, cut=min(position.cut, _CUT * position.reach)) if linear else position
    asked = position.questions("draws", {name: each * times for name, each in shares.items()})
    if linear and "residuals" in asked:
        asked["residuals"] = asked["residuals"].model_copy(update={"worst": _WORST_RESIDUAL})
    return {name: each.model_copy(update={"outside": outside}) for name, each in asked.items()}


def _shows(position: Position, rows: float, rho: float) -> bool:
    """Whether a step for so many rows outside the subset would be worth more than its noise."""
    share = spending.SCHEDULES[position.coefficients.design.spec.family].further["score"] * spending.OUTSIDE
    return bool(rows > _EVIDENT * noise_sd(position.cut, share * rho) * np.sqrt(len(position.roster)))


def _outcome_scale(position: Position) -> dict[str, Any]:
    """Roughly, from the coefficients."""
    count = position.coefficients.intercepts
    level = float(position.values[:count].mean())
    if isinstance(position, RatePosition):
        return {"centre": position.survey.mean, "scale": max(position.survey.sd, 0.1)}
    if position.coefficients.design.spec.family == "linear":
        spread = np.hypot(1.0, np.linalg.norm(position.values[count:]))
        return {"centre": position.unit * level, "scale": position.unit * spread}
    chance = float(np.clip(expit(level), 0.05, 0.95))
    return {"centre": chance, "scale": np.sqrt(chance * (1 - chance))}


def _follow_outcome(reply: Noisy) -> bool:
    rows, blank, outcome, both = np.array(list(reply.totals.values())).T
    shown = rows > _EVIDENT * reply.sd
    covariance = abs((both - blank * outcome / np.maximum(rows, 1.0))[shown].sum())
    noise = reply.sd * np.sqrt((1 + (blank / np.maximum(rows, 1.0))[shown] ** 2).sum())
    return bool(covariance > max(_CORRELATED * rows[shown].sum(), _EVIDENT * noise))
