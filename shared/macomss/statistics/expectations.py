"""The E steps of the two EM estimators."""

from functools import partial
from typing import Literal

import numpy as np

from macomss.columns.layout import Layout
from macomss.model.predictors.factor import Factor
from macomss.model.predictors.gaussian import Gaussian, LocalGaussian
from macomss.model.within import Features, level_sums, site_level
from macomss.numerics.arrays import Bools, Floats, Sums
from macomss.numerics.kernels.masks import masked_difference, sum_by_place
from macomss.numerics.records import require
from macomss.numerics.symmetric import from_packed, lower, packed_size, to_packed
from macomss.statistics.folds import Folds, Parts
from macomss.statistics.products import embed
from macomss.statistics.question import Question, Total, check_parts
from macomss.statistics.site_rows import SiteRows, Terms

_ROWS_FOR_A_LEVEL = 3000


class ExpectedGram(Question):
    """Σ E[(1, x)(1, x)ᵀ] for x = z − mean, given each row's observed cells."""

    statistic: Literal["expected gram"] = "expected gram"
    parts: Parts | None
    fit: Gaussian

    def check(self, layout: Layout, folds: Folds) -> None:
        check_parts(self.parts, folds)
        require(self.fit.width == layout.width, "the predictor does not fit the study's columns")

    def totals(self, layout: Layout, folds: Folds) -> dict[str, Total]:
        return {"sums": Total((packed_size(1 + layout.width),), layout.sites)}

    def answer(self, site: SiteRows) -> Sums:
        local = self.fit.at(site.places)
        return _with_absent(local, *site.add(partial(_completed_sums, local), self.parts))


class WithinGram(Question):
    """As the expected Gram, but of features, and with the products taken about the site's own means."""

    statistic: Literal["within gram"] = "within gram"
    features: Features
    fit: Gaussian

    def check(self, layout: Layout, folds: Folds) -> None:
        self.features.check(layout)
        require(self.fit.width == len(self.features.places), "the predictor does not fit the features")

    def totals(self, layout: Layout, folds: Folds) -> dict[str, Total]:
        return {"sums": Total((packed_size(1 + self.fit.width),), layout.sites)}

    def answer(self, site: SiteRows) -> Sums:
        features = self.features.at(site.encoding, site.places)
        local, level = self.fit.at(features.own), np.zeros(len(features.own))
        if len(site.layout.sites) > 1:
            # A rough level will do, since the rows' own mean corrects it below.
            parts = (
                site.folds.splits[0][1] if site.rows > _ROWS_FOR_A_LEVEL and not site.folds.cross else None
            )
            level, _ = site_level(
                local, site.add(lambda *rows: level_sums(local, *features.of(*rows)), parts)
            )
        here = local.moved(level) if level.any() else local
        rows, first, second = site.add(lambda *rows: _completed_sums(here, *features.of(*rows)), None)
        # Estimating the site's means has cost a row's worth of scatter.
        second += self.fit.matrix(features.own) - np.outer(first, first) / max(float(rows), 1.0)
        return _with_absent(local, rows, first + rows * level, second)


def _completed_sums(local: LocalGaussian, z: Floats, seen: Bools) -> Terms:
    x, uncertainty = local.complete(z, seen, np.ones(len(z)))
    return np.array(float(len(x))), x.sum(axis=0), x.T @ x + uncertainty


def _with_absent(local: LocalGaussian, rows: Floats, first: Floats, second: Floats) -> Sums:
    """The places that the site lacks are a regression on its own, plus independent noise."""
    own = np.block([[rows.reshape(1, 1), first[None]], [first[:, None], from_packed(to_packed(second))]])
    across = own[:, 1:] @ local.regression
    absent = local.regression.T @ across[1:] + rows * local.residual
    order = np.concatenate([[0], 1 + local.places, 1 + local.absent])
    return {"sums": embed(np.block([[own, across], [across.T, absent]]), order, len(order))}


class FactorMoments(Question):
    """For f = (1, factors) and each column's residual e over its observed cells: ΣE[ffᵀ], ΣE[e·f], ΣE[e²].

    A textbook M step also wants ΣE[ffᵀ] over each column's own rows. For two columns whose blanks differ in
    one row, the difference would be that patient's factors; so only its trace is sent, and the whole
    matrix once for the sites that have the same columns.
    """

    statistic: Literal["factor moments"] = "factor moments"
    parts: Parts | None
    fit: Factor

    def check(self, layout: Layout, folds: Folds) -> None:
        check_parts(self.parts, folds)
        require(self.fit.width == layout.width, "the predictor does not fit the study's columns")

    def totals(self, layout: Layout, folds: Folds) -> dict[str, Total]:
        square = (packed_size(1 + self.fit.rank),)
        return {
            # Rows: count, ΣE[e²], ΣE[‖factors‖²], then ΣE[e·f].
            "columns": Total((4 + self.fit.rank, layout.width), layout.sites),
            **{f"factors{at}": Total(square, layout.sites_with(at)) for at in range(len(layout.patterns))},
        }

    def answer(self, site: SiteRows) -> Sums:
        local, loadings, rank = self.fit.at(site.places), self.fit.loadings[site.places], self.fit.rank

        def work(z: Floats, seen: Bools) -> Terms:
            x, factors, covariances = local.infer(z, seen)
            residual = masked_difference(x, factors @ loadings.T, seen)
            ones = np.ones((len(z), 1))
            f = np.hstack([ones, factors])
            per_row = np.hstack([ones, (factors * factors).sum(axis=1, keepdims=True), covariances])
            squares = np.einsum("ij,ij->j", residual, residual)
            return f.T @ f, covariances.sum(axis=0), f.T @ residual, squares, sum_by_place(seen, per_row).T

        second, covariance, cross, squares, per_column = site.add(work, self.parts)
        second[1:, 1:] += from_packed(covariance)
        covariances = np.empty((rank, rank, len(loadings)))
        covariances[lower(rank)] = covariances.transpose(1, 0, 2)[lower(rank)] = per_column[2:]
        pulled = np.einsum("abj,jb->aj", covariances, loadings)
        cross[1:] -= pulled
        squares += (pulled * loadings.T).sum(axis=0)
        columns = np.vstack([per_column[0], squares, per_column[1] + np.trace(covariances), cross])
        return {f"factors{site.pattern}": to_packed(second), "columns": site.spread(columns)}
