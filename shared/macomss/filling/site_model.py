"""A model together with what one site learns about it from its own rows. This part stays at the site."""

from collections.abc import Iterator, Sequence
from typing import Self

import numpy as np
from pydantic import model_validator

from macomss.columns.census import take_census
from macomss.columns.names import listed, match
from macomss.columns.placement import Placement
from macomss.columns.summary import Column
from macomss.columns.table import Cells, LocalColumn, MemoryTable, Table
from macomss.filling.filler import Fallback, Filler
from macomss.model.model import MODEL_FORMAT, Model
from macomss.model.predictors.fit import LocalFit
from macomss.numerics.arrays import Floats
from macomss.numerics.kernels.column_sums import count_oddities, part_sums
from macomss.numerics.kernels.hashing import uniforms
from macomss.numerics.records import Vector, pack, require, unpack
from macomss.options import FillOptions, Frozen

_SAMPLE_ROWS = 4000
_FAR = 3.0  # standard deviations within a site


class SiteModel(Frozen):
    model: Model
    site: str | None  # None for rows from no particular site
    intercepts: Vector  # for each place, in standard deviations
    fallbacks: tuple[Fallback, ...] = ()
    shifted: tuple[str, ...] = ()  # columns whose values are far from the other sites'
    warnings: tuple[str, ...] = ()

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        require(len(self.intercepts) == self.model.layout.width, "expected one intercept per place")
        require(
            self.site is None or self.site in self.model.layout.sites, "the model does not know this site"
        )
        return self

    @classmethod
    def of_no_site(cls, model: Model) -> "SiteModel":
        return cls(model=model, site=None, intercepts=np.zeros(model.layout.width))

    def filler(self, columns: Sequence[LocalColumn], options: FillOptions) -> Filler:
        return Filler(self.model, columns, options, self.site, self.intercepts, self.fallbacks)

    def cautions(self, options: FillOptions, *, draws: bool = False) -> tuple[str, ...]:
        """What to say beside outputs that were made in this way."""
        summary, said = self.model.summary, []
        own = (trust for trust in summary.trust if trust.site == self.site and trust.presence != "absent")
        if options.denoise and (poor := [trust.column for trust in own if trust.verdict != "good"]):
            said.append(
                f"Denoising replaces the measured values of {listed(poor)}, which the other columns predict "
                "poorly. Much of what those values said is lost."
            )
        return (*said, summary.draws_caveat) if draws and summary.draws_caveat else tuple(said)

    def to_bytes(self) -> bytes:
        return pack(self, kind="site model", version=MODEL_FORMAT)

    @classmethod
    def from_bytes(cls, data: bytes) -> "SiteModel":
        return unpack(cls, data, kind="site model", version=MODEL_FORMAT)


def localise(model: Model, site: str, table: Table) -> SiteModel:
    placement, options = Placement(model.layout, table.columns), model.summary.options
    share = _SAMPLE_ROWS / max(table.rows, 1)

    own, several = model.encoding.at(placement.places), len(model.layout.sites) > 1
    with_intercepts = several and options.method == "auto" and options.site_effects

    def look(cells: Cells) -> tuple[int, Floats, Floats, Floats]:
        numbers = placement.numbers(cells.values)
        sample = numbers[uniforms(cells.keys, np.uint64(1), 1)[:, 0] < share]
        sums = part_sums(*own.encode(sample), np.zeros(len(sample), np.int64), 1)[:, 0]
        oddities = count_oddities(numbers, own.limits[0], own.limits[3])
        return *oddities, sums, sample if with_intercepts else sample[:0].copy()

    blank_rows, beyond, sums, pieces = zip(*table.map(look), strict=True)
    errors, intercepts = np.sum(beyond, axis=0), np.zeros(model.layout.width)
    shifted = (
        tuple(_shifted(model, placement, np.sum(sums, axis=0), errors, min(share, 1.0))) if several else ()
    )
    if with_intercepts:
        intercepts[placement.places] = _intercepts(model, site, placement, np.concatenate(pieces))
    warnings = []
    if sum(blank_rows):
        warnings.append(f"{site} has {sum(blank_rows):,} row(s) without any value. Their fills are averages.")
    if errors.any():
        names = [model.layout.names[model.layout.owner[place]] for place in placement.places[errors > 0]]
        warnings.append(
            f"{site} has {errors.sum():,.0f} cell(s) in {listed(names)} that are out of bounds or "
            "look like entry errors. The model ignored them, and the output keeps them."
        )
    if shifted:
        warnings.append(
            f"At {site}, the values of {listed(shifted)} are far from the other sites'. Check the units."
        )
    return SiteModel(
        model=model,
        site=site,
        intercepts=intercepts,
        fallbacks=tuple(_fallbacks(model, table)),
        shifted=shifted,
        warnings=tuple(warnings),
    )


def _intercepts(model: Model, site: str, placement: Placement, sample: Floats) -> Floats:
    """The site's mean leave-one-out residuals, each shrunk to 0 unless it stands out from its own noise."""
    places, pattern = placement.places, model.layout.pattern_of[site]
    own, local = model.encoding.at(places), LocalFit(model.fit, model.encoding, places, pattern)
    uses_mean = model.calibration.uses_mean[pattern, places]

    def add_up(cells: Cells) -> Floats:
        z, seen = own.encode(cells.values)
        expected = np.where(uses_mean, own.mean, np.take(local.leave_out(z, seen).expected, places, axis=1))
        residual = (own.decode(z) - expected) / own.unit * seen
        return np.array([seen.sum(axis=0), residual.sum(axis=0), (residual**2).sum(axis=0)])

    rows = MemoryTable(
        tuple(LocalColumn(name="") for _ in places), Cells(sample, np.zeros(len(sample), np.uint64))
    )
    count, first, second = np.sum(list(rows.map(add_up)), axis=0)
    mean = first / np.maximum(count, 1)
    noise = (second - count * mean**2 + 1.0) / np.maximum(count, 1) ** 2
    single = ~model.layout.indicators[places]
    return np.asarray(mean * np.maximum(1 - noise / np.maximum(mean**2, 1e-12), 0.0) * (count >= 10) * single)


def _shifted(model: Model, placement: Placement, sums: Floats, errors: Floats, share: float) -> Iterator[str]:
    """From sums over a share of the rows. Other sites' moments are the pooled ones less this site's."""
    own, (kept, _, first, second) = model.encoding.at(placement.places), sums
    level, variance = first / np.maximum(kept, 1), np.maximum(own.variance, 1e-12)
    mean = (level - own.level) / np.sqrt(variance)
    spread = (second / np.maximum(kept, 1) - level**2) / variance
    weight = kept / share / np.maximum(model.observed[placement.places], 1.0)
    rest = np.maximum(1 - weight, 1e-9)
    others = -weight * mean / rest
    within = np.maximum(1 - weight * mean**2 - rest * others**2, np.maximum(spread / 4, 1e-9))
    layout = model.layout
    compared = layout.has.sum(axis=0)[layout.owner[placement.places]] > 1
    # A sample's mean is too noisy to be subtracted from a total that it makes up nearly all of.
    far = (np.abs(mean - others) > _FAR * np.sqrt(within)) & (kept >= 10) & (rest > 0.02)
    binary = {
        column.name
        for column in model.summary.columns
        if column.labels or column.type in ("binary", "nominal")
    }
    for column in np.unique(layout.owner[placement.places[compared & (far | (errors > kept / share))]]):
        if layout.names[column] not in binary:
            yield layout.names[column]


def _fallbacks(model: Model, table: Table) -> Iterator[Fallback]:
    """A column that the model knows nothing of, because every site withheld it, is filled from here alone."""
    known = [
        name
        for name, place in zip(model.layout.names, model.layout.first, strict=True)
        if model.observed[place]
    ]
    unknown = [
        at
        for at, found in enumerate(match([column.name for column in table.columns], known))
        if found is None
    ]
    if not unknown:
        return

    def add_up(cells: Cells) -> Floats:
        values = cells.values[:, unknown]
        return np.array([np.nansum(values, axis=0), np.nansum(values**2, axis=0)])

    first, second = np.sum(list(table.map(add_up)), axis=0)
    census, study = take_census(table), [column.name for column in model.summary.columns]
    in_study = match([column.name for column in table.columns], study)
    for index, at in enumerate(unknown):
        local, counted = table.columns[at], census.columns[at]
        if not counted.observed:
            continue
        mean = first[index] / counted.observed
        counts = dict(sorted((counted.counts or {}).items())) if counted.whole else {}
        yield Fallback(
            column=Column(
                name=local.name if (found := in_study[at]) is None else study[found],
                type="nominal" if local.labels else "continuous",
                whole=counted.whole,
                labels=local.labels,
                codes=None if local.labels else tuple(counts) or None,
            ),
            mean=mean,
            sd=float(np.sqrt(max(second[index] / counted.observed - mean**2, 0.0))),
            values=tuple(counts),
            counts=tuple(counts.values()),
        )
