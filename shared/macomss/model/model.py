"""A run's result, the same for every site. Only a private run's protects the patients behind it."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
from pydantic import model_validator

from macomss.columns.distribution import Distributions
from macomss.columns.encoding import Encoding
from macomss.columns.layout import Layout, Levels
from macomss.columns.names import match
from macomss.columns.summary import Summary
from macomss.model.calibration import LEVELS, Calibration
from macomss.model.last_requests import LastRequests
from macomss.model.predictors.fit import Fit
from macomss.model.predictors.gaussian import Gaussian
from macomss.model.trajectories.trajectories import Trajectories
from macomss.model.within import Features, Within, pair_rows
from macomss.numerics.arrays import Floats
from macomss.numerics.records import Vector, pack, require, unpack
from macomss.numerics.symmetric import to_packed
from macomss.options import Frozen, added

MODEL_FORMAT = 3  # 2 may have distributions and a covariance within sites; 3 may know time


class Model(Frozen):
    summary: Summary
    layout: Layout
    encoding: Encoding
    fit: Fit
    sampling: Gaussian | None = None  # in format 1, the covariance for draws, where the fit's will not do
    calibration: Calibration
    observed: Vector  # cells behind each place
    pattern_rows: Vector
    distributions: Distributions | None = added(None)  # of the layout's columns
    standing: LastRequests | None = added(None)  # of a private run; stored models use this name
    within: Within | None = added(None)
    trajectories: Trajectories | None = added(None)

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        shape, calibration = self.layout.patterns.shape, self.calibration
        self.fit.check(self.layout)
        require(self.encoding.width == len(self.observed) == shape[1], "the parts differ in width")
        shapes = {calibration.se_factor.shape, calibration.variance.shape, calibration.uses_mean.shape}
        require(shapes == {shape}, "bad calibration")
        require(calibration.widths.shape in {(*shape, len(LEVELS)), (shape[0], 1, len(LEVELS))}, "bad widths")
        require(self.sampling is None or self.sampling.width == shape[1], "the parts differ in width")
        require(len(self.pattern_rows) == shape[0], "expected a row count for each pattern")
        require(set(self.layout.names) <= {column.name for column in self.summary.columns}, "unknown column")
        if self.distributions:
            require(len(self.distributions.sizes) == len(self.layout.names), "bad distributions")
        if self.within:
            self.within.features.check(self.layout)
        if self.trajectories:
            self.trajectories.check(self.layout)
        return self

    @cached_property
    def relations(self) -> Within | None:
        """What draws come from, wherever the model has a full covariance."""
        fitted = self.sampling or self.fit.predictor
        features = Features.of(self.layout, self.encoding, raw=False)
        if self.within or not isinstance(fitted, Gaussian) or not len(places := features.places):
            return self.within
        own = Gaussian(mean=fitted.mean[places], covariance=to_packed(fitted.matrix(places)))
        return Within.of(features, own, pair_rows(self.layout, self.observed, self.pattern_rows))

    @property
    def knows_time(self) -> bool:
        return bool(self.trajectories or self.summary.timed)

    @cached_property
    def cells(self) -> Floats:
        """The observed cells behind each of the layout's columns: 0 for one that the model does not know."""
        return self.observed[self.layout.first]

    @cached_property
    def levels(self) -> dict[int, Levels]:
        return {each.column: each for each in self.layout.levels}

    @cached_property
    def cache(self) -> dict[object, Any]:
        """What is slow to work out from the model, kept while it is in memory."""
        return {}

    def with_guest(self, site: str, names: Sequence[str]) -> "Model":
        """For a site with no share in it, which is treated as the site whose columns are most alike."""
        layout = self.layout
        if site in layout.sites:
            return self
        has = np.array([at is not None for at in match(layout.names, names)])
        likest = layout.has[np.argmax(2 * layout.has[:, has].sum(axis=1) - layout.has.sum(axis=1))]
        sites, has = (*layout.sites, site), np.vstack([layout.has, likest])
        wider = Layout(sites=sites, names=layout.names, has=has, levels=layout.levels)
        return self.changed(layout=wider)

    def changed(self, **fields: object) -> "Model":
        """Unlike a copy, it has nothing that this one has worked out and kept."""
        return Model(**{name: getattr(self, name) for name in Model.model_fields} | fields)

    def to_bytes(self) -> bytes:
        """In the earliest format that holds it, since an older agent reads no later one."""
        version = MODEL_FORMAT if self.knows_time else 2 if self.distributions or self.within else 1
        return pack(self, kind="model", version=version, details=self.summary.notice_details)

    @classmethod
    def from_bytes(cls, data: bytes) -> "Model":
        return unpack(cls, data, kind="model", version=MODEL_FORMAT)
