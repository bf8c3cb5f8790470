"""One noisy E step, which corrects what pairs of observed cells get wrong about closely related columns."""

from typing import Literal

import numpy as np

from macomss.columns.encoding import Encoding
from macomss.columns.layout import Layout
from macomss.model.predictors.gaussian import Gaussian
from macomss.numerics.arrays import Floats, Sums
from macomss.numerics.records import require
from macomss.numerics.symmetric import from_packed, inverse_root, packed_size, to_packed
from macomss.statistics.private.bounds import sum_less_projections
from macomss.statistics.private.errors import is_gentle
from macomss.statistics.private.products import unpacked
from macomss.statistics.private.question import LocalSum, NoisyQuestion, Place, scale_of, standardised
from macomss.statistics.products import MAX_EXACT_WIDTH
from macomss.statistics.question import Total


class NoisyExpectedGram(NoisyQuestion):
    """Σ E[(1, u)(1, u)ᵀ − diag(0, I)] over one pattern's sites, for u = z whitened by a pilot covariance.

    Whitened, the noise is small beside every direction's own variance, however small that is.
    """

    statistic: Literal["noisy expected gram"] = "noisy expected gram"
    encoding: Encoding
    pattern: int
    pilot: Gaussian  # of the pattern's places

    def check(self, layout: Layout) -> None:
        super().check(layout)
        require(self.encoding.width == layout.width, "the encoding does not fit the study's columns")
        require(0 <= self.pattern < len(layout.patterns), "no site has this pattern")
        require(
            self.pilot.width == layout.patterns[self.pattern].sum() <= MAX_EXACT_WIDTH,
            "the pilot does not fit",
        )
        require(is_gentle(self.pilot), "the pilot is too nearly singular")

    def totals(self, layout: Layout) -> dict[str, Total]:
        sites = layout.sites_with(self.pattern)
        return {"sums": Total((packed_size(1 + self.pilot.width),), sites), "noise": Total((1,), sites)}

    def at(self, place: Place) -> LocalSum:
        own, local = self.encoding.at(place.places), self.pilot.at(np.arange(self.pilot.width))
        whiten = inverse_root(local.covariance)

        def add_up(numbers: Floats, weights: Floats, bound: float) -> Floats:
            z, seen = standardised(own, numbers)
            u = local.complete(z, seen, np.zeros(len(z)))[0] @ whiten

            def projections(shortened: Floats) -> Floats:
                """Onto what a row's observed cells reveal: I less the whitened covariance of its blanks."""
                hidden = from_packed(to_packed(local.complete(z, seen, shortened)[1]))
                return np.pad(shortened.sum() * np.eye(len(whiten)) - whiten @ hidden @ whiten, (1, 0))

            return sum_less_projections(np.hstack([np.ones((len(u), 1)), u]), projections, weights, bound)

        def spread(sums: Sums) -> Sums:
            return {"sums": to_packed(sums["sums"]), "noise": sums["noise"]}

        subject = [place.names(place.places), *scale_of(own), self.pilot.mean, self.pilot.covariance]
        return LocalSum(subject, add_up, unpacked, spread)
