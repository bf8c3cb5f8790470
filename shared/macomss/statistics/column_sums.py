"""Counts and moments of single columns. They set the scale without a minimum, a maximum or a histogram."""

from typing import ClassVar, Literal

import numpy as np

from macomss.columns.encoding import Encoding
from macomss.columns.layout import Layout
from macomss.numerics.arrays import Floats, Ints, Sums
from macomss.numerics.kernels.column_sums import count_pairs, magnitude_sums, part_sums, power_sums
from macomss.numerics.records import Matrix, Vector, require
from macomss.numerics.symmetric import packed_size, to_packed
from macomss.statistics.folds import Folds
from macomss.statistics.question import Question, Total
from macomss.statistics.site_rows import SiteRows, Terms


class _Bounded(Question):
    encoded: ClassVar[bool] = False
    bounds: Matrix  # floor and ceiling; a cell beyond them is ignored

    def check(self, layout: Layout, folds: Folds) -> None:
        require(self.bounds.shape == (2, layout.width), "bounds must be 2 × places")

    def own_bounds(self, site: SiteRows) -> tuple[Floats, Floats]:
        floor, _, _, ceiling = site.guarded(np.repeat(np.take(self.bounds, site.places, axis=1), 2, axis=0))
        return floor, ceiling


class Magnitudes(_Bounded):
    """Counts, and the mean and spread of log|x|, which an entry error barely moves."""

    statistic: Literal["magnitudes"] = "magnitudes"

    def totals(self, layout: Layout, folds: Folds) -> dict[str, Total]:
        return {"sums": Total((4, layout.width), layout.sites)}

    def answer(self, site: SiteRows) -> Sums:
        floor, ceiling = self.own_bounds(site)
        (sums,) = site.add_numbers(lambda numbers, _: (magnitude_sums(numbers, floor, ceiling),))
        return {"sums": site.spread(sums)}


class Moments(_Bounded):
    """The magnitudes again and the first three moments, of the cells that are not entry errors."""

    statistic: Literal["moments"] = "moments"
    centre: Vector
    unit: Vector

    def check(self, layout: Layout, folds: Folds) -> None:
        super().check(layout, folds)
        require(len(self.centre) == len(self.unit) == layout.width and (self.unit > 0).all(), "bad scale")

    def totals(self, layout: Layout, folds: Folds) -> dict[str, Total]:
        return {"sums": Total((8, layout.width), layout.sites)}

    def answer(self, site: SiteRows) -> Sums:
        bounds, centre, unit = self.own_bounds(site), self.centre[site.places], self.unit[site.places]
        sums = site.add_numbers(
            lambda x, _: (magnitude_sums(x, *bounds), power_sums(x, *bounds, centre, unit))
        )
        return {"sums": site.spread(np.vstack(sums))}


class Counts(Question):
    """The paper's step 1, with the moments of the clipped and transformed cells.

    Sites with the same columns add up their rows, their observed cells per column and, with `pairs`, per pair
    of columns. The counts per part of the rows tell the coordinator which cells are too small to ask for.
    """

    encoded: ClassVar[bool] = False
    statistic: Literal["counts"] = "counts"
    draft: Encoding
    pairs: bool

    def check(self, layout: Layout, folds: Folds) -> None:
        require(self.draft.width == layout.width, "the encoding does not fit the study's columns")

    def totals(self, layout: Layout, folds: Folds) -> dict[str, Total]:
        totals = {
            "moments": Total((4, layout.width), layout.sites),
            "above": Total((folds.count, layout.width), layout.sites),
        }
        for pattern, has in enumerate(layout.patterns):
            sites, width = layout.sites_with(pattern), int(has.sum())
            # All rows, then each part; the row count, then each place.
            totals[f"observed{pattern}"] = Total((1 + folds.count, 1 + width), sites)
            if self.pairs:
                totals[f"pairs{pattern}"] = Total((packed_size(width),), sites)
        return totals

    def answer(self, site: SiteRows) -> Sums:
        draft, parts, with_pairs = site.own_encoding(self.draft), site.folds.count, self.pairs
        logged = draft.logged
        plain = draft.at(logged)
        plain = plain.model_copy(
            update={"offset": 0 * plain.offset, "centre": plain.mean, "scale": plain.unit}
        )

        def work(numbers: Floats, part: Ints) -> Terms:
            z, seen = draft.encode(numbers)
            unlogged = part_sums(*plain.encode(np.take(numbers, logged, axis=1)), part, parts)
            pairs = count_pairs(seen) if with_pairs else np.zeros(0)
            sizes = np.bincount(part, minlength=parts).astype(np.float64)
            return part_sums(z, seen, part, parts), unlogged, sizes, pairs

        sums, unlogged, sizes, pairs = site.add_numbers(work)
        moments = np.vstack([sums[2:].sum(axis=1)] * 2)
        moments[2:, logged] = unlogged[2:].sum(axis=1)
        order = np.argsort(site.places)
        by_part = np.column_stack([sizes, sums[0][:, order]])
        share = {
            "moments": site.spread(moments),
            "above": site.spread(sums[1]) * site.splittable,
            f"observed{site.pattern}": np.vstack([by_part.sum(axis=0), by_part * site.splittable]),
        }
        if self.pairs:
            share[f"pairs{site.pattern}"] = to_packed(pairs[np.ix_(order, order)])
        return share
