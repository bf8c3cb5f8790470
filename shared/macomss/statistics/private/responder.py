"""A site's side of a private run. Every number that it returns has been through `add_noise`."""

import hashlib
import json
from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from macomss.columns.offer import Offer
from macomss.columns.table import Cells
from macomss.errors import FormatError, PolicyError
from macomss.numerics.arrays import Floats, Keys, Sums
from macomss.numerics.parallel import serial_blas
from macomss.numerics.records import pack
from macomss.statistics.private.analysis_request import NoisyRegressionStatistic, PrivateAnalysisRequest
from macomss.statistics.private.noise import add_noise, metered, noise_sd
from macomss.statistics.private.patients import NOBODY, Patients
from macomss.statistics.private.question import LocalSum, Place
from macomss.statistics.private.regression import NoisyStep
from macomss.statistics.private.request import NoisyStatistic, PrivateRequest
from macomss.statistics.question import total_name
from macomss.statistics.regression.cohort import Cohort
from macomss.statistics.regression.redrawing.candidates import Candidates
from macomss.statistics.regression.request import MISFIT
from macomss.statistics.responder import offered_placement

Release = Callable[[Keys | None], Sums]  # makes a noisy answer without these patients; None: without anyone


class Budget(Protocol):
    def pay(self, subject: str, rho: float, release: Release) -> Sums:
        """The earlier answer on this subject. Failing that, a new one, for which the patients pay `rho`."""


class RunBudget:
    """For a run in one process, which remembers nothing afterwards."""

    def __init__(self, rho: float) -> None:
        self._left = rho

    def pay(self, subject: str, rho: float, release: Release) -> Sums:
        self._left = deduct(self._left, rho)
        return release_within(rho, release, NOBODY)


def release_within(rho: float, release: Release, left_out: Keys | None) -> Sums:
    """The answer, provided that its noise cost no more than the `rho` that is charged for it."""
    with metered() as meter:
        sums = release(left_out)
    meter.require_within(rho)
    return sums


def deduct(left: float, rho: float) -> float:
    if not rho <= left:
        raise PolicyError("The coordinator asked for more than the study's ε allows in one run.")
    return left - rho


class PrivateResponder:
    def __init__(self, site: str, patients: Patients, offer: Offer, rho: float, budget: Budget) -> None:
        """`rho` is the whole run's, the offer included."""
        assert offer.noise is not None
        self._site, self._patients, self._offer, self._budget = site, patients, offer, budget
        self._rho = rho * (1 - offer.noise.share) * (1 - 1e-9)

    def answer(self, request: PrivateRequest) -> Sums:
        share: Sums = {}
        for index, question in enumerate(request.questions):
            if any(self._site in total.sites for total in question.totals(request.layout).values()):
                with serial_blas, np.errstate(all="ignore"):
                    sums = self._answer(request, question)
                share |= {total_name(index, question.statistic, name): value for name, value in sums.items()}
        return share

    def _answer(self, request: PrivateRequest, question: NoisyStatistic) -> Sums:
        layout = request.layout
        placement = offered_placement(self._site, self._patients.table, layout, self._offer, any_level=True)
        order = np.argsort(placement.places)
        local = question.at(Place(self._site, layout, placement.places[order]))
        bound, rho = float(question.bounds[layout.sites.index(self._site)]), question.share * self._rho

        def add_up(cells: Cells, weights: Floats) -> Floats:
            with np.errstate(all="ignore"):
                numbers = placement.numbers(cells.values, positions=local.by_position)
                return local.add_up(np.take(numbers, order, axis=1), weights, bound)

        def release(left_out: Keys | None) -> Sums:
            sums = np.asarray(sum(self._patients.map(add_up, left_out)))
            return local.tidy(add_noise(sums, bound, rho), noise_sd(bound, rho, len(sums)) ** 2)

        return local.spread(self._budget.pay(_subject(question.statistic, local), rho, release))


class PrivateAnalysisResponder:
    def __init__(self, site: str, patients: Patients, cohort: Cohort, rho: float, budget: Budget) -> None:
        """The cohort's draws must come from the shared model alone."""
        self._site, self._patients, self._cohort, self._budget = site, patients, cohort, budget
        self._rho, self._made = rho * (1 - 1e-9), dict[bool, Candidates]()

    def answer(self, request: PrivateAnalysisRequest) -> Sums:
        share, site, redraw = dict[str, Floats](), request.sites.index(self._site), request.redraw
        if redraw and not redraw.fits(self._cohort, len(request.sites)):
            raise FormatError(MISFIT)
        with serial_blas, np.errstate(all="ignore"):
            cohort = redraw.of(self._candidates(redraw.blanks_depend), site) if redraw else self._cohort
        for index, question in enumerate(request.questions):
            if not question.fits(self._cohort.design, len(request.sites)):
                raise FormatError(MISFIT)
            with serial_blas, np.errstate(all="ignore"):
                outside = isinstance(question, NoisyStep) and question.outside
                noisy = self._answer(question, cohort.outside if outside else cohort, site)
            share[total_name(index, question.statistic, f"sums of {self._site}")] = noisy
        return share

    def _candidates(self, anew: bool) -> Candidates:
        if anew not in self._made:
            cohort, proposer = self._cohort, self._cohort.proposer
            self._made[anew] = Candidates(
                proposer.where_blanks_depend(cohort) if anew and proposer else cohort,
                everyone=bool(cohort.design.spec.subset),
            )
        return self._made[anew]

    def _answer(self, question: NoisyRegressionStatistic, cohort: Cohort, site: int) -> Floats:
        rho = question.share * self._rho

        def release(left_out: Keys | None) -> Sums:
            weights = np.concatenate(list(self._patients.map(lambda _, weights: weights, left_out)))
            return {"sums": self._noisy(question.add_up(cohort, site, weights), question.bound, rho)}

        subject = hashlib.sha256(pack(question, kind=question.statistic, version=1)).hexdigest()
        return self._budget.pay(subject, rho, release)["sums"]

    def _noisy(self, sums: Floats, bound: float, rho: float) -> Floats:
        """A rehearsal, whose patients are synthetic, draws this noise in its own way."""
        return add_noise(sums, bound, rho)


def _subject(statistic: str, local: LocalSum) -> str:
    parts: Sequence[object] = [
        hashlib.sha256(part.tobytes()).hexdigest() if isinstance(part, np.ndarray) else part
        for part in local.subject
    ]
    return hashlib.sha256(json.dumps([statistic, *parts]).encode()).hexdigest()
