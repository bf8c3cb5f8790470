"""Race the candidates on training rows, and refit on all rows the one with the least held-out error."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from macomss.arrays import Floats
from macomss.estimators.corrections import correct, find_bends
from macomss.estimators.factor import FactorEM
from macomss.estimators.facts import Facts
from macomss.estimators.gaussian import GaussianEM
from macomss.estimators.iteration import Iteration
from macomss.estimators.macomss import Solved, fit_macomss
from macomss.estimators.start import Start, find_start
from macomss.estimators.steps import Steps, together
from macomss.estimators.validation import Scores, score, scored_cells
from macomss.options import FitOptions
from macomss.predictors.factor import MAX_RANK
from macomss.predictors.fit import Fit, Predictor
from macomss.summary import Candidate
from macomss.symmetric import spectrum

# With three rounds of survey, one to start, one to compare, four of corrections and one to validate: 40.
_TRIAL_ROUNDS = 5
_TRAINING_ROUNDS = 10
_FINAL_ROUNDS = 15
_WIDEST_CORRECTED = 150
_VALIDATING = "Scoring held-out cells"


@dataclass(frozen=True)
class Outcome:
    fit: Fit
    scores: Scores
    candidates: tuple[Candidate, ...]
    squared_singular_values: Floats
    ranks: list[int] = field(default_factory=list)  # MACOMSS's, for each pattern
    converged: bool = True


@dataclass(frozen=True)
class _Entry:
    method: Literal["macomss", "factor", "gaussian"]
    label: str
    iterations: list[Iteration]  # one for each split
    solved: list[Solved] = field(default_factory=list)

    def predictors(self) -> list[Predictor]:
        return [*(each.fit for each in self.iterations), *(each.predictor for each in self.solved)]

    def score(self, facts: Facts, stage: str, *, calibrating: bool) -> Steps[Scores]:
        return score(
            facts, [Fit(predictor=each) for each in self.predictors()], stage, calibrating=calibrating
        )


def only_macomss(facts: Facts, options: FitOptions) -> Steps[Outcome]:
    """The fit on all rows shares its round with the one on the training rows, from which the scores come."""
    subsets = [None, *(train for train, _ in facts.folds.splits)]
    whole, *trained = yield from together([fit_macomss(facts, options, parts) for parts in subsets])
    entry = _Entry("macomss", "MACOMSS", [], trained)
    scores = yield from entry.score(facts, _VALIDATING, calibrating=True)
    candidates = _standings([entry], [scores.overall(facts)], entry)
    return Outcome(Fit(predictor=whole.predictor), scores, candidates, spectrum(whole.row_gram), whole.ranks)


def select(facts: Facts, options: FitOptions) -> Steps[Outcome]:
    trains = [train for train, _ in facts.folds.splits]
    auto, measurable = options.method == "auto", bool(scored_cells(facts).any())
    corrected = auto and measurable and not (facts.folds.cross or facts.sketched or options.raw_scale)
    corrected = corrected and facts.layout.width <= _WIDEST_CORRECTED
    opening: list[Steps[Any]] = [
        together([find_start(facts, train, options.seed) for train in trains]),
        together([fit_macomss(facts, options, train) for train in trains if auto and measurable]),
        together([find_bends(facts, trains[0])] if corrected else []),
    ]
    starts, solved, bends = yield from together(opening)
    entries = _entries(facts, options, starts)[: None if measurable else 1]
    entries += [_Entry("macomss", "MACOMSS", [], solved)] if solved else []

    # Cross-validation is for small tables, whose rounds are cheap and leave those of the corrections spare.
    trial_rounds = _TRIAL_ROUNDS + (4 if facts.folds.cross else 0)
    yield from together(
        [each.run("Trying candidates", trial_rounds) for e in entries for each in e.iterations]
    )
    trials = yield from together([e.score(facts, "Comparing candidates", calibrating=False) for e in entries])
    errors = [trial.overall(facts) for trial in trials]
    # MACOMSS can be neither corrected nor properly drawn from, so it has to win clearly. The rounding gives
    # a tie to the earlier candidate, whatever the last bits are.
    handicaps = [1.0 if entry.iterations else 1.02 for entry in entries]
    best = min(range(len(entries)), key=lambda at: round((errors[at] or 0.0) * handicaps[at], 7))
    winner = entries[best]
    yield from together(
        [each.run("Training the best candidate", _TRAINING_ROUNDS) for each in winner.iterations]
    )

    finalists = [winner.score(facts, _VALIDATING, calibrating=True)]
    if corrected and winner.iterations:
        fit = yield from correct(facts, winner.iterations[0].fit, bends[0], trains[0])
        finalists.append(score(facts, [fit], _VALIDATING, calibrating=True))
    scores, *improved = yield from together(finalists)
    errors[best], chosen = scores.overall(facts), winner
    if improved:
        entries.append(_Entry(winner.method, f"{winner.label}, with non-linear corrections", []))
        errors.append(improved[0].overall(facts))
        if (errors[-1] or 0.0) < (errors[best] or 0.0):
            scores, chosen = improved[0], entries[-1]
    candidates = _standings(entries, errors, chosen)

    if not winner.iterations:
        whole = yield from fit_macomss(facts, options, None)
        return Outcome(
            Fit(predictor=whole.predictor), scores, candidates, spectrum(whole.row_gram), whole.ranks
        )
    final = winner.iterations[0]
    final.widen()
    yield from final.run("Fitting all rows", _FINAL_ROUNDS - (6 if facts.sketched else 0))
    fit = (
        Fit(predictor=final.fit)
        if chosen is winner
        else (yield from correct(facts, final.fit, bends[0], None))
    )
    return Outcome(fit, scores, candidates, starts[0].values * facts.rows_in(None).sum(), [], final.converged)


def _entries(facts: Facts, options: FitOptions, starts: list[Start]) -> list[_Entry]:
    """The first is the default, for when nothing can be measured."""
    width, trains = facts.layout.width, [train for train, _ in facts.folds.splits]
    rows, entries = facts.rows_in(trains[0]).sum(), []
    if options.method != "factor" and not facts.sketched:
        # With many rows for each column, the amount of shrinkage hardly matters.
        for pseudo_rows in (width, width / 8, width * 5) if rows < 25 * width else (width,):
            fits: list[Iteration] = [
                GaussianEM(start.covariance, pseudo_rows, train)
                for start, train in zip(starts, trains, strict=True)
                if start.covariance is not None
            ]
            entries.append(_Entry("gaussian", f"Gaussian, shrunk by {pseudo_rows:g} rows", fits))
    if options.method != "gaussian":
        for rank in _ranks(facts, options, starts):
            fits = [
                FactorEM(facts.layout.patterns, start, rank, train)
                for start, train in zip(starts, trains, strict=True)
            ]
            entries.append(_Entry("factor", f"Factor, rank {rank}", fits))
    return entries


def _ranks(facts: Facts, options: FitOptions, starts: list[Start]) -> list[int]:
    width, guess = facts.layout.width, starts[0].rank
    if 4 * guess >= width and options.method == "auto":
        # Beside a full covariance, a factor model wins only where the rank is clearly low.
        ladder = [min(width / 4, 8)]
    elif 4 * guess >= width:
        ladder = [min(guess, width / 2, 32) * share for share in (1, 0.5, 0.25)]
    elif facts.folds.cross:
        ladder = [guess, guess * 0.5, guess - 2, guess - 1, guess + 1, guess * 1.5 + 1]
    else:
        ladder = [guess, guess * 0.6, guess * 1.3 + 1]
    most = max(1, min(MAX_RANK, width - 1, starts[0].loadings.shape[1]))
    return list(dict.fromkeys(int(np.clip(round(rank), 1, most)) for rank in ladder))


def _standings(entries: list[_Entry], errors: list[float | None], chosen: _Entry) -> tuple[Candidate, ...]:
    return (
        Candidate(method="mean", label="Column mean", error=1.0, chosen=False),
        *(
            Candidate(method=entry.method, label=entry.label, error=error, chosen=entry is chosen)
            for entry, error in zip(entries, errors, strict=True)
        ),
    )
