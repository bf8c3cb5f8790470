"""Sums over what a predictor misses when each observed cell is hidden in turn, for `auto`'s corrections."""

from typing import Literal

import numpy as np

from macomss.columns.layout import Layout
from macomss.model.predictors.basis import CURVE_TERMS, SHAPES, LocalBasis, curve_terms, shapes
from macomss.model.predictors.fit import Fit, LocalFit
from macomss.numerics.arrays import Bools, Floats, Sums
from macomss.numerics.records import Flags, Indices, require
from macomss.numerics.symmetric import from_packed, lower, packed_size, to_packed
from macomss.statistics.folds import Folds, Parts
from macomss.statistics.products import check_pairs, embed
from macomss.statistics.question import Question, Total, check_parts
from macomss.statistics.site_rows import SiteRows, Terms

MAX_TERMS = 2000


class ShapeSums(Question):
    """The count and the sum of each non-linear shape, for the bent places."""

    statistic: Literal["shape sums"] = "shape sums"
    parts: Parts | None
    bent: Flags

    def check(self, layout: Layout, folds: Folds) -> None:
        check_parts(self.parts, folds)
        require(len(self.bent) == layout.width, "expected one flag per place")

    def totals(self, layout: Layout, folds: Folds) -> dict[str, Total]:
        return {"sums": Total((1 + SHAPES, int(self.bent.sum())), layout.sites)}

    def answer(self, site: SiteRows) -> Sums:
        (sums,) = site.add(
            lambda z, seen: (np.array([(t * seen).sum(0) for t in (1.0, *shapes(z))]),), self.parts
        )
        return {"sums": site.spread(sums)[:, self.bent]}


class _Residuals(Question):
    parts: Parts | None
    fit: Fit

    def check(self, layout: Layout, folds: Folds) -> None:
        check_parts(self.parts, folds)
        self.fit.check(layout)


class BasisMoments(_Residuals):
    """The Gram matrix of the non-linear terms, and their products with each column's residual."""

    statistic: Literal["bend moments"] = "bend moments"
    hidden: Indices  # packed pairs of places that too few rows share

    def check(self, layout: Layout, folds: Folds) -> None:
        super().check(layout, folds)
        require(self.fit.bends and self.fit.bends.size <= MAX_TERMS, "terms out of range")
        check_pairs(self.hidden, layout.width)

    def totals(self, layout: Layout, folds: Folds) -> dict[str, Total]:
        size = self.fit.bends.size if self.fit.bends else 0
        return {
            "gram": Total((packed_size(size),), layout.sites),
            "cross": Total((size, layout.width), layout.sites),
        }

    def answer(self, site: SiteRows) -> Sums:
        assert self.fit.bends
        places, bends = site.places, LocalBasis(self.fit.bends, site.places)
        predictor = self.fit.predictor.at(places, site.pattern)

        def work(z: Floats, seen: Bools) -> Terms:
            terms = bends.apply(z, seen)
            residual = (z - np.take(predictor.leave_out(z, seen)[0], places, axis=1)) * seen
            return terms.T @ terms, terms.T @ residual

        gram, own = site.add(work, self.parts)
        cross = np.zeros((self.fit.bends.size, site.layout.width))
        cross[bends.terms] = site.spread(own)
        shown = np.ones(packed_size(site.layout.width))
        shown[self.hidden] = 0.0
        place_of = self.fit.bends.place_of
        by_term = from_packed(shown)[place_of]
        gram = embed(gram, bends.terms, len(place_of)) * to_packed(by_term[:, place_of])
        return {"gram": gram, "cross": cross * by_term}


class CurveMoments(_Residuals):
    """For each column, the normal equations of its residual on a few shapes of its own prediction."""

    statistic: Literal["curve moments"] = "curve moments"

    def totals(self, layout: Layout, folds: Folds) -> dict[str, Total]:
        return {"sums": Total((packed_size(CURVE_TERMS + 1), layout.width), layout.sites)}

    def answer(self, site: SiteRows) -> Sums:
        places, own = site.places, site.encoding.at(site.places)
        local = LocalFit(self.fit, site.encoding, places, site.pattern)

        def work(z: Floats, seen: Bools) -> Terms:
            estimate = local.leave_out(z, seen)
            assert estimate.variance is not None
            mean, variance, expected = (np.take(a, places, axis=1) for a in vars(estimate).values())
            terms = curve_terms(mean, variance, (expected - own.mean) / own.unit)
            stack = np.empty((len(places), CURVE_TERMS + 1, len(z)))
            for index, term in enumerate([*terms, (own.decode(z) - expected) / own.unit]):
                stack[:, index] = (term * seen).T
            return ((stack @ stack.transpose(0, 2, 1))[:, lower(CURVE_TERMS + 1)].T,)

        return {"sums": site.spread(site.add(work, self.parts)[0])}
