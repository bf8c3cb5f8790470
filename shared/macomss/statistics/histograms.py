"""Each column's histogram, from which a site that lacks the column learns what values it takes."""

from typing import Literal

import numpy as np
from pydantic import Field

from macomss.columns.layout import Layout
from macomss.numerics.arrays import Floats, Ints, Sums
from macomss.numerics.kernels.binning import DIGIT_CLASSES, add_to_bins, digit_classes, pool_bins
from macomss.statistics.folds import Folds
from macomss.statistics.question import Question, Total
from macomss.statistics.site_rows import SiteRows, Terms

_FEWEST = 10  # cells in a bin, also without a policy, so that one process matches a federation


class Histograms(Question):
    """The count and the sum of the cells in each of some even bins of z. Exact zeros have the last bin.

    A site first pools its small bins with their neighbours. It also votes for the decimals of each column.
    """

    statistic: Literal["histograms"] = "histograms"
    bins: int = Field(ge=4, le=128)

    def check(self, layout: Layout, folds: Folds) -> None:
        pass

    def totals(self, layout: Layout, folds: Folds) -> dict[str, Total]:
        rows = {"counts": self.bins, "sums": self.bins, "digits": DIGIT_CLASSES}
        return {name: Total((count, layout.width), layout.sites) for name, count in rows.items()}

    def answer(self, site: SiteRows) -> Sums:
        own, bins = site.own_encoding(site.encoding), self.bins
        low, high = site.encoding.at(site.places).encode(np.ascontiguousarray(own.limits[1:3]))[0]
        step = np.maximum(high - low, 1e-9) / (bins - 2)

        def work(numbers: Floats, _: Ints) -> Terms:
            z, seen = own.encode(numbers)
            classes = np.where(
                seen[:256] & (numbers[:256] != 0), digit_classes(np.nan_to_num(numbers[:256])), -1
            )
            digits = np.array([(classes == each).sum(axis=0) for each in range(DIGIT_CLASSES)], np.float64)
            return add_to_bins(numbers, z, seen, low, step, bins), digits

        binned, digits = site.add_numbers(work)
        counts, sums = pool_bins(binned, max(site.smallest_cell, _FEWEST))
        enough = np.cumsum(digits, axis=0) >= 0.9 * digits.sum(axis=0)
        vote = np.eye(DIGIT_CLASSES)[:, np.argmax(enough, axis=0)] * counts.any(axis=0)
        # In units of the column, since a masked share has a fixed point.
        sums = (sums - counts * own.mean) / own.unit
        return {"counts": site.spread(counts), "sums": site.spread(sums), "digits": site.spread(vote)}
