"""Noisy sums of products of two columns: whole Gram matrices, counts of pairs, and sketches."""

from collections.abc import Callable
from typing import Literal

import numpy as np

from macomss.columns.encoding import Encoding
from macomss.columns.layout import Layout
from macomss.model.predictors.schur import LocalReweighting, Reweighting
from macomss.numerics.arrays import Floats, Ints, Sums
from macomss.numerics.records import Matrix, are_places, require
from macomss.numerics.symmetric import from_packed, packed_size
from macomss.statistics.private.bounds import sum_products, sum_squares
from macomss.statistics.private.question import (
    LocalSum,
    NoisyQuestion,
    Place,
    by_pattern,
    scale_of,
    standardised,
)
from macomss.statistics.products import MAX_EXACT_WIDTH, MAX_PROBES, embed
from macomss.statistics.question import Total


class _Product(NoisyQuestion):
    """Of z with zeros at the blanks or, with a reweighting, of the paper's Ỹ."""

    encoding: Encoding
    patterns: tuple[int, ...]  # whose sites take part
    reweighting: Reweighting | None

    def check(self, layout: Layout) -> None:
        super().check(layout)
        require(self.encoding.width == layout.width, "the encoding does not fit the study's columns")
        require(layout.sites_with(*self.patterns), "no site has these patterns")
        if self.reweighting:
            require(are_places(self.reweighting.places, layout.width), "place out of range")
            require(self.reweighting.weights.max(initial=0.0) <= 1e12, "weights out of range")

    @property
    def width(self) -> int:
        return len(self.reweighting.places) if self.reweighting else self.encoding.width

    def _totals(self, layout: Layout, **shapes: tuple[int, ...]) -> dict[str, Total]:
        sites = layout.sites_with(*self.patterns)
        return {
            name: Total(shape, sites) for name, shape in {**shapes, "noise": (len(layout.patterns),)}.items()
        }

    def _rows(self, place: Place) -> tuple[Callable[[Floats], Floats], Ints, list[object]]:
        """How numbers become rows, where their entries lie in the total, and what they are."""
        own = self.encoding.at(place.places)
        subject = [place.names(place.places), *scale_of(own)]
        if self.reweighting is None:
            return lambda numbers: standardised(own, numbers)[0], place.places, subject
        local = LocalReweighting(self.reweighting, place.places)
        subject += [local.members, local.weights]
        return lambda numbers: local.apply(*standardised(own, numbers))[:, local.own], local.theirs, subject


def unpacked(noisy: Floats, variance: float) -> Sums:
    matrix = from_packed(noisy)
    matrix[np.diag_indices_from(matrix)] *= np.sqrt(2)
    return {"sums": matrix, "noise": np.array([variance])}


class NoisyGram(_Product):
    """Σ (1, z)(1, z)ᵀ. The noise on the diagonal has twice the variance.

    `levels` is the part of it that the site's own means account for, worked out from the noisy sum.
    """

    statistic: Literal["noisy gram"] = "noisy gram"

    def check(self, layout: Layout) -> None:
        super().check(layout)
        require(self.width <= MAX_EXACT_WIDTH, f"a Gram matrix may have at most {MAX_EXACT_WIDTH} columns")

    def totals(self, layout: Layout) -> dict[str, Total]:
        size = (packed_size(1 + self.width),)
        return self._totals(layout, sums=size, levels=size)

    def at(self, place: Place) -> LocalSum:
        rows, at, subject = self._rows(place)

        def add_up(numbers: Floats, weights: Floats, bound: float) -> Floats:
            return sum_squares(np.hstack([np.ones((len(numbers), 1)), rows(numbers)]), weights, bound)

        def spread(sums: Sums) -> Sums:
            gram, variance, places = sums["sums"], sums["noise"][0], np.concatenate([[0], 1 + at])
            first = gram[0] * np.maximum(1 - variance / np.maximum(gram[0] ** 2, 1e-12), 0.0)
            levels = np.outer(first, first) / max(gram[0, 0], 3 * np.sqrt(variance))
            return {
                "sums": embed(gram, places, 1 + self.width),
                "levels": embed(levels, places, 1 + self.width),
                "noise": by_pattern(place, sums["noise"]),
            }

        return LocalSum(subject, add_up, unpacked, spread)


class NoisyPairs(NoisyQuestion):
    """How many patients have a value in both of each pair of columns."""

    statistic: Literal["noisy pairs"] = "noisy pairs"

    def check(self, layout: Layout) -> None:
        super().check(layout)
        require(len(layout.names) <= MAX_EXACT_WIDTH, f"pairs of over {MAX_EXACT_WIDTH} columns")

    def totals(self, layout: Layout) -> dict[str, Total]:
        return {
            "sums": Total((packed_size(len(layout.names)),), layout.sites),
            "noise": Total((len(layout.patterns),), layout.sites),
        }

    def at(self, place: Place) -> LocalSum:
        layout = place.layout
        columns, first = np.unique(layout.owner[place.places], return_index=True)

        def add_up(numbers: Floats, weights: Floats, bound: float) -> Floats:
            return sum_squares(1.0 - np.isnan(numbers[:, first]), weights, bound)

        def spread(sums: Sums) -> Sums:
            pairs = embed(sums["sums"], columns, len(layout.names))
            return {"sums": pairs, "noise": by_pattern(place, sums["noise"])}

        return LocalSum([place.names(place.places)], add_up, unpacked, spread)


class NoisySketch(_Product):
    """Σ z(zᵀΩ) for a thin matrix Ω, in place of a Gram matrix that would be too big to send."""

    statistic: Literal["noisy sketch"] = "noisy sketch"
    probes: Matrix  # Ω

    def check(self, layout: Layout) -> None:
        super().check(layout)
        rows, count = self.probes.shape
        require(rows == self.width and 1 <= count <= MAX_PROBES, "probes of the wrong shape")
        require(np.abs(self.probes).max() <= 1.001, "probes out of range")

    def totals(self, layout: Layout) -> dict[str, Total]:
        return self._totals(layout, sums=self.probes.shape)

    def at(self, place: Place) -> LocalSum:
        rows, at, subject = self._rows(place)
        probes = self.probes[at]

        def add_up(numbers: Floats, weights: Floats, bound: float) -> Floats:
            return sum_products(y := rows(numbers), y @ probes, weights, bound)

        def tidy(noisy: Floats, variance: float) -> Sums:
            return {"sums": noisy.reshape(probes.shape), "noise": np.array([variance])}

        def spread(sums: Sums) -> Sums:
            product = np.zeros(self.probes.shape)
            product[at] = sums["sums"]
            return {"sums": product, "noise": by_pattern(place, sums["noise"])}

        return LocalSum([*subject, probes], add_up, tidy, spread)
