"""An exact study's distributions, from the sites' summed histograms."""

import numpy as np

from macomss.columns.distribution import UNKNOWN, Distribution, Distributions, digits_of_class
from macomss.fitting.facts import Facts
from macomss.fitting.rounds import Steps, ask
from macomss.statistics.histograms import Histograms


def find_distributions(facts: Facts) -> Steps[Distributions]:
    """A nominal column's is left out: its indicators' means say the same."""
    totals = yield from ask("Measuring each column", Histograms(bins=32 if facts.sketched else 128))
    counts, encoding, found = np.rint(totals["counts"]), facts.encoding, []
    means = encoding.mean + encoding.unit * totals["sums"] / np.maximum(counts, 1.0)
    means[-1] = 0.0
    for column, place in zip(facts.columns, facts.layout.first, strict=True):
        votes = np.flatnonzero(totals["digits"][:, place] > 0.5)
        if column.type == "nominal" or not len(votes):
            found.append(UNKNOWN)
            continue
        digits = digits_of_class(int(votes[-1]))
        # The nudge settles a mean that lies halfway, whatever the last bits of the sums are.
        values = means[:, place] if digits is None else np.round(means[:, place] + 1e-3 / 10**digits, digits)
        found.append(Distribution.of(values, counts[:, place], digits))
    return Distributions.of(found)
