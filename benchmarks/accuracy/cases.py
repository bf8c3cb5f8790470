"""A real table split into sites, with hidden cells whose values are known, and the score of a fill on it."""

import json
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path

import pandas as pd

from macomss.errors import InputError


def find_cases(folder: Path) -> list["Case"]:
    cases = [Case(path.parent) for path in sorted(folder.glob("*/case.json"))]
    if not cases:
        raise InputError(
            f"{folder} has no NAME/case.json. Give the folder that holds a folder for each case."
        )
    return cases


class Case:
    """case.json names the `id` and `outcome` columns; sites/SITE.csv and truth/SITE.csv.gz hold the cells.

    `held`, `hidden` and `known` have every site's rows and every feature, indexed by site and id.
    """

    def __init__(self, folder: Path) -> None:
        self.name = folder.name
        names = json.loads((folder / "case.json").read_text())
        self.id, outcome = names["id"], names["outcome"]
        paths = sorted((folder / "sites").glob("*.csv"))
        files = {path.stem: pd.read_csv(path, index_col=self.id) for path in paths}
        self.outcome = pd.concat(files)[outcome].to_numpy(bool)
        self.sites = {site: table.drop(columns=outcome) for site, table in files.items()}
        self.hidden = pd.concat(
            {
                site: pd.read_csv(folder / "truth" / f"{site}.csv.gz", index_col=self.id).reindex(table.index)
                for site, table in files.items()
            }
        ).astype(float)
        self.held = self.stacked(self.sites)
        self.known = self.hidden.fillna(self.held)

    def stacked(self, tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
        """Each site's table, in the shape of `held`."""
        return pd.concat(tables).reindex_like(self.hidden).astype(float)

    def errors(self, filled: pd.DataFrame) -> pd.DataFrame:
        """For each site and column: the hidden cells, their squared error, and that of the true column mean.

        Truth and fill are clipped to the column's 0.5–99.5% range, so that a few entry errors do not decide
        the score. Errors are in standard deviations, and a cell left blank counts as the mean.
        """
        low, high, mean, sd = self._scale
        true, fill = (table.clip(low, high, axis=1) for table in (self.hidden, filled.fillna(mean)))
        cells = {
            "cells": true.notna(),
            "error": ((fill - true) / sd) ** 2,
            "baseline": ((true - mean) / sd) ** 2,
        }
        varying = sd.index[sd > 1e-9]
        sums = pd.DataFrame(
            {name: part[varying].groupby(level=0).sum().stack() for name, part in cells.items()}
        )
        return sums.assign(absent=[column not in self.sites[site] for site, column in sums.index])

    def score(self, filled: pd.DataFrame) -> dict[str, float]:
        """NMSE, where 1 is the true column mean's: on all hidden cells, on absent columns and on the rest."""
        sums = self.errors(filled)
        parts = {"nmse": sums, "block": sums[sums["absent"]], "sporadic": sums[~sums["absent"]]}
        return {
            name: part["error"].sum() / part["baseline"].sum()
            for name, part in parts.items()
            if part["baseline"].sum() > 0
        }

    @cached_property
    def _scale(self) -> tuple[pd.Series, ...]:
        low, high = self.known.quantile(0.005), self.known.quantile(0.995)
        clipped = self.known.clip(low, high, axis=1)
        return low, high, clipped.mean(), clipped.std()


def prepared(table: pd.DataFrame) -> tuple[pd.DataFrame, pd.Series, pd.Series]:
    """Tails clipped and columns standardised, as an analyst would; also the means and the scales."""
    clipped = table.clip(table.quantile(0.005), table.quantile(0.995), axis=1)
    mean, sd = clipped.mean(), clipped.std()
    sd = sd.where(sd > 0, 1.0)
    return (clipped - mean) / sd, mean, sd
