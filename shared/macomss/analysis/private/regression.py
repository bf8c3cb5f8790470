"""A private regression: a few noisy Newton steps on scores that are averaged over the draws.

What cannot be done is refused before the first round. After it, what noise hides is left out with a warning.
"""

from dataclasses import replace
from itertools import compress

import numpy as np

from macomss.analysis.coefficients import FitError
from macomss.analysis.compatibility import Compatibility
from macomss.analysis.outcome import Outcome
from macomss.analysis.private import spending
from macomss.analysis.private.characteristics import characteristics, population
from macomss.analysis.private.curves import life_table
from macomss.analysis.private.findings import LastRound, outcome_of
from macomss.analysis.private.rates import RatePosition
from macomss.analysis.private.redraws import Questions, Redraws
from macomss.analysis.private.simulation import Rehearsal, rehearse
from macomss.analysis.private.spending import SCHEDULES, Purse
from macomss.analysis.private.steps import Position, reach_for
from macomss.analysis.private.survey import FEWEST_BINS, Survey, Surveyor
from macomss.fitting.protocols import RunProtocol
from macomss.fitting.rounds import Steps
from macomss.formulas.design import Design
from macomss.formulas.syntax import FormulaError
from macomss.statistics.private.rates import MOST_CELLS
from macomss.statistics.private.regression import WORST_RESIDUAL

_FAR = 10.0  # times the variance of the noise


def regress_privately(terms: Compatibility, sites: tuple[str, ...], rho: float) -> Steps[Outcome]:
    design, model, protocol = terms.design, terms.model, terms.protocol
    _check(design, sites, protocol)
    rehearsal, purse, survey = rehearse(design, model, sites), Purse(rho), None
    if not rehearsal.knows_outcome or design.spec.family in ("poisson", "cox"):
        survey = yield from Surveyor(design, sites, rehearsal.rows, purse).survey(
            known=rehearsal.knows_outcome
        )
    position = _start(rehearsal, survey, rho, protocol)
    last = yield from _steps(position, terms, survey, purse)
    return outcome_of(last, model, rehearsal)


def _check(design: Design, sites: tuple[str, ...], protocol: RunProtocol) -> None:
    spec = design.spec
    newer = {
        "private Poisson model": spec.family == "poisson",
        "robust errors in a private analysis": spec.robust,
    }
    if not protocol.checks_the_fit and (what := next(compress(newer, newer.values()), None)):
        raise FormulaError(
            f"Release 0.2 has no {what}, and the coordinator or a site has it. Upgrade them all."
        )
    if not design.intercept and (design.spans_constant or len(sites) == 1 or not spec.site_effects):
        raise FormulaError("A private analysis cannot hold the intercept at 0. Take out the -1 or the 0.")
    if len(design.strata) * FEWEST_BINS > MOST_CELLS:
        raise FormulaError(
            f"A private analysis takes at most {MOST_CELLS // FEWEST_BINS} strata, and this has "
            f"{len(design.strata)}. Group their levels."
        )


def _start(rehearsal: Rehearsal, survey: Survey | None, rho: float, protocol: RunProtocol) -> Position:
    coefficients, values, unit = rehearsal.coefficients, rehearsal.start.copy(), rehearsal.unit
    family, count = coefficients.design.spec.family, coefficients.intercepts
    information = rehearsal.rows * rehearsal.weight
    if survey and family in ("poisson", "cox"):
        return RatePosition.start(coefficients, values[count:], rehearsal.level, survey, rho)
    if survey and family == "linear":
        values[:count], unit, information = survey.mean / survey.sd, survey.sd, survey.rows
    elif survey:
        values[:count], information = np.log(survey.mean / (1 - survey.mean)), survey.rows * survey.sd**2
    affordable = information * rho * SCHEDULES[family].last["score"] / len(coefficients.sites)
    reach = reach_for(affordable, len(coefficients.centre) + 1, 0.5 if family == "linear" else 1.5)
    cut = max(float(np.sqrt(1.2 * affordable)), 2.5 * reach) if family == "linear" else reach
    return Position(coefficients, values, unit, reach, cut, coefficients.sites, protocol.checks_the_fit)


def _steps(position: Position, terms: Compatibility, survey: Survey | None, purse: Purse) -> Steps[LastRound]:
    """Where the model has not seen the outcome, the start knows nothing of the slopes."""
    design, model, protocol, sites = terms.design, terms.model, terms.protocol, position.roster
    schedule, scales = SCHEDULES[design.spec.family], survey.scales if survey else {}
    counts = (
        {"residuals": spending.DISPERSION} if isinstance(position, RatePosition) and not position.once else {}
    )
    table = characteristics(design, model, scales, of_patients=protocol.checks_the_fit)
    described, replies, first = yield from purse.ask(
        "Table 1, and a noisy Newton step",
        {"table": table},
        position.questions("draws", {**schedule.first, **counts}),
        Redraws.first_questions(terms, position),
    )
    people = population(design, model, sites, described["table"], design.outcomes if protocol.redraws else ())
    if not people.rows.any():
        raise FitError(
            "No site has enough patients to show through the noise. Widen the subset, or raise --epsilon. "
            f"The analysis has stopped after {1 - purse.left:.0%} of its cost."
        )
    position, taken = replace(position.of_sites((people.rows > 0).tolist()), blanks=people.blanks(design)), 0
    redraws = Redraws.needed(terms, position, people, first, purse.rho)
    while True:
        answers, taken = position.read(replies).shrunk(), taken + 1
        # A poor start shows as a second score far above its noise. The last step pays for one more.
        again = taken == 1 or (not redraws and taken <= 2 + bool(terms.kept) and answers.surprise() > _FAR)
        before, position = position, position.stepped(answers)
        redraws = redraws and redraws.following(before, position)
        position = (position.rewhitened(answers) if again else position).rescaled(replies)
        if not (again or (redraws and redraws.taken < len(redraws.shares))):
            break
        further = {**schedule.further, **counts}
        replies, extra, outside = yield from purse.ask(
            "Noisy Newton steps",
            redraws.step(position, further) if redraws else position.questions("draws", further),
            redraws.besides(position) if redraws else {},
            redraws.step_outside(further) if redraws else {},
            redraw=redraws.at(position) if redraws else None,
        )
        if redraws:
            redraws, position = redraws.stepped_outside(outside).after(position, extra)
            replies |= extra
    overdispersed = isinstance(position, RatePosition) and position.overdispersed
    robust = {"sandwich": spending.SANDWICH} if design.spec.robust or people.repeated or overdispersed else {}
    if robust and design.spec.family == "linear":  # the sandwich's noise grows with the square of the cut
        typical = np.sqrt(len(design.terms) + 1)
        position = replace(position, cut=min(position.cut, float(WORST_RESIDUAL * typical)))
    besides: Questions = {}
    if design.groups and isinstance(position, RatePosition) and position.once and position.survey.follow_up:
        besides["curves"] = life_table(design, position.survey.follow_up)
    for_draws = redraws.besides(position) if redraws else {}
    others = sum(schedule.complete.values()) + sum(each.share for each in (besides | for_draws).values())
    step, complete, beside, extra = yield from purse.ask(
        "Noisy Newton steps",
        position.questions("draws", purse.rest({**schedule.last, **counts, **robust}, others)),
        position.questions("complete", schedule.complete),
        besides,
        for_draws,
        redraw=redraws.at(position) if redraws else None,
    )
    position = redraws.after(position, extra)[1] if redraws else position
    return LastRound(position, people, step, complete, beside, redraws)
