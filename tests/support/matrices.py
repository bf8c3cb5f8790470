"""Synthetic matrices, and the library driven on them without any file or frame."""

import numpy as np

from macomss.columns.schema import Schema
from macomss.columns.table import Cells, LocalColumn, MemoryTable, content_keys
from macomss.filling.filler import Filler
from macomss.options import FillOptions, FitOptions
from macomss.pooled import fit_tables


def low_rank(rows, columns, *, rank=3, noise=0.3, blanks=0.1, seed=0):
    """The complete noisy matrix, and a copy with scattered blanks."""
    random = np.random.default_rng(seed)
    signal = random.normal(size=(rows, rank)) @ random.normal(size=(rank, columns)) / np.sqrt(rank)
    truth = signal + noise * random.normal(size=signal.shape)
    return truth, np.where(random.random(truth.shape) < blanks, np.nan, truth)


def table(values, columns=None):
    """A table of these columns of `values`, each named after its place there."""
    places = list(range(values.shape[1]) if columns is None else columns)
    named = tuple(LocalColumn(name=f"x{place}") for place in places)
    cells = np.ascontiguousarray(values[:, places])
    return MemoryTable(named, Cells(cells, content_keys(named, cells)))


def fit(tables, **options):
    return fit_tables(tables, Schema(), FitOptions(**options))


def estimates(models, tables, **options):
    """Every site's fills, stacked, with the columns in the order of their names."""
    blocks = []
    for site, own in tables.items():
        filler = Filler(models[site], own.columns, FillOptions(fill="expected", **options))
        order = np.argsort([int(target.column.name[1:]) for target in filler.targets])
        blocks.append(filler.fill(own.cells).values[:, order])
    return np.vstack(blocks)


def nmse(fills, truth, where):
    return ((fills - truth)[where] ** 2).sum() / ((truth - truth.mean(axis=0))[where] ** 2).sum()
