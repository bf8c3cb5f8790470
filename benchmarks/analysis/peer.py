"""R's mice on the pooled rows, as the peer of an analysis's intervals."""

import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from benchmarks.accuracy.methods import mice
from macomss import pool

MICE = "mice"
AVAILABLE = bool(shutil.which("Rscript"))


def completed(sites: Mapping[str, pd.DataFrame], draws: int) -> list[pd.DataFrame]:
    """The pooled rows, indexed by site. mice is told each row's site."""
    rows = pd.concat(sites).droplevel(1).drop(columns="id")
    indicators = pd.get_dummies(rows.index, drop_first=True, dtype=float).set_axis(rows.index)
    given = pd.concat([rows, indicators], axis=1)
    plain = given.set_axis([f"v{at}" for at in range(given.shape[1])], axis=1)
    return [
        each[plain.columns].set_axis(given.columns, axis=1).set_axis(rows.index)
        for each in mice(plain, draws)
    ]


def intervals(
    tables: Sequence[pd.DataFrame], fit: Callable[[pd.DataFrame], pd.DataFrame]
) -> Iterator[tuple[str, float, float, float, float]]:
    """Each term, its estimate, its error and its interval. `fit` gives an `estimate` and an `se` by term."""
    fits = list(map(fit, tables))
    pooled = pool(np.array([each.estimate for each in fits]), np.array([each.se**2 for each in fits]))
    return zip(fits[0].index, pooled.estimate, pooled.se, pooled.lower, pooled.upper, strict=True)
