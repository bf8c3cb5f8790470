"""Sums of products of two columns: whole Gram matrices, or sketches of them."""

from typing import Literal

import numpy as np

from macomss.columns.layout import Layout
from macomss.model.predictors.schur import LocalReweighting, Reweighting
from macomss.numerics.arrays import Bools, Floats, Sums
from macomss.numerics.kernels.column_sums import count_pairs
from macomss.numerics.records import Indices, Matrix, are_places, require
from macomss.numerics.symmetric import packed_size, to_packed
from macomss.statistics.folds import Folds, Parts
from macomss.statistics.question import Question, Total, check_parts
from macomss.statistics.site_rows import SiteRows, Terms

MAX_PROBES = 512
MAX_EXACT_WIDTH = 6000


def embed(local: Floats, places: Indices, width: int) -> Floats:
    """The packed width × width matrix that holds `local` at these places and zeros elsewhere."""
    full = np.zeros((width, width))
    full[np.ix_(places, places)] = local
    return to_packed(full)


def check_pairs(hidden: Indices, width: int) -> None:
    require(width <= MAX_EXACT_WIDTH, f"a Gram matrix may have at most {MAX_EXACT_WIDTH} columns")
    require(((hidden >= 0) & (hidden < packed_size(width))).all(), "hidden pair out of range")


class Pairwise(Question):
    """ZᵀZ with zeros at the blanks, and how many rows observe each pair: the start of the EM estimators."""

    statistic: Literal["pairwise moments"] = "pairwise moments"
    parts: Parts | None
    hidden: Indices  # packed pairs that too few rows share

    def check(self, layout: Layout, folds: Folds) -> None:
        check_parts(self.parts, folds)
        check_pairs(self.hidden, layout.width)

    def totals(self, layout: Layout, folds: Folds) -> dict[str, Total]:
        return {"sums": Total((2, packed_size(layout.width)), layout.sites)}

    def answer(self, site: SiteRows) -> Sums:
        def work(z: Floats, seen: Bools) -> Terms:
            return z.T @ z, count_pairs(seen)

        sums = np.array(
            [embed(local, site.places, site.layout.width) for local in site.add(work, self.parts)]
        )
        sums[:, self.hidden] = 0.0
        return {"sums": sums}


class _Reweighted(Question):
    parts: Parts | None
    patterns: tuple[int, ...]  # whose sites take part
    reweighting: Reweighting

    def check(self, layout: Layout, folds: Folds) -> None:
        check_parts(self.parts, folds)
        require(layout.sites_with(*self.patterns), "no site has these patterns")
        require(are_places(self.reweighting.places, layout.width), "place out of range")


class Gram(_Reweighted):
    """ỸᵀỸ, the paper's steps 2 and 3."""

    statistic: Literal["gram"] = "gram"
    hidden: Indices  # packed pairs that too few rows share

    def check(self, layout: Layout, folds: Folds) -> None:
        super().check(layout, folds)
        check_pairs(self.hidden, len(self.reweighting.places))

    def totals(self, layout: Layout, folds: Folds) -> dict[str, Total]:
        return {
            "sums": Total((packed_size(len(self.reweighting.places)),), layout.sites_with(*self.patterns))
        }

    def answer(self, site: SiteRows) -> Sums:
        reweighting = LocalReweighting(self.reweighting, site.places)

        def work(z: Floats, seen: Bools) -> Terms:
            y = reweighting.apply(z, seen)
            return (y.T @ y,)

        (gram,) = site.add(work, self.parts)
        own = gram[np.ix_(reweighting.own, reweighting.own)]
        sums = embed(own, reweighting.theirs, len(self.reweighting.places))
        sums[self.hidden] = 0.0
        return {"sums": sums}


class Sketch(_Reweighted):
    """Ỹᵀ(ỸΩ) for a thin matrix Ω, in place of a Gram matrix that would be too big to send."""

    statistic: Literal["sketch"] = "sketch"
    probes: Matrix  # Ω: the reweighting's places × ℓ

    def check(self, layout: Layout, folds: Folds) -> None:
        super().check(layout, folds)
        rows, count = self.probes.shape
        require(rows == len(self.reweighting.places) and count <= MAX_PROBES, "probes out of range")

    def totals(self, layout: Layout, folds: Folds) -> dict[str, Total]:
        return {"sums": Total(self.probes.shape, layout.sites_with(*self.patterns))}

    def answer(self, site: SiteRows) -> Sums:
        reweighting = LocalReweighting(self.reweighting, site.places)
        probes = reweighting.reorder(self.probes)

        def work(z: Floats, seen: Bools) -> Terms:
            y = reweighting.apply(z, seen)
            return (y.T @ (y @ probes),)

        (product,) = site.add(work, self.parts)
        sums = np.zeros(self.probes.shape)
        sums[reweighting.theirs] = product[reweighting.own]
        return {"sums": sums}
