"""A run's result, the same for every site. Only a private run's protects the patients behind it."""

from typing import Self

from pydantic import model_validator

from macomss.columns.distribution import Distributions
from macomss.columns.encoding import Encoding
from macomss.columns.layout import Layout
from macomss.columns.summary import Summary
from macomss.model.calibration import LEVELS, Calibration
from macomss.model.predictors.fit import Fit
from macomss.model.predictors.gaussian import Gaussian
from macomss.model.standing import Standing
from macomss.numerics.records import Vector, pack, require, unpack
from macomss.options import Frozen, added

MODEL_FORMAT = 2


class Model(Frozen):
    summary: Summary
    layout: Layout
    encoding: Encoding
    fit: Fit
    sampling: Gaussian | None = None  # what multiple imputations are drawn from, if not from the fit
    calibration: Calibration
    observed: Vector  # cells behind each place
    pattern_rows: Vector
    distributions: Distributions | None = added(None)  # of the layout's columns
    standing: Standing | None = added(None)

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        shape, calibration = self.layout.patterns.shape, self.calibration
        self.fit.check(self.layout)
        require(self.encoding.width == len(self.observed) == shape[1], "the parts differ in width")
        require(
            {calibration.se_factor.shape, calibration.variance.shape, calibration.uses_mean.shape} == {shape},
            "bad calibration",
        )
        require(calibration.widths.shape in {(*shape, len(LEVELS)), (shape[0], 1, len(LEVELS))}, "bad widths")
        require(self.sampling is None or self.sampling.width == shape[1], "the parts differ in width")
        require(len(self.pattern_rows) == shape[0], "expected a row count for each pattern")
        require(set(self.layout.names) <= {column.name for column in self.summary.columns}, "unknown column")
        require(
            not self.distributions or len(self.distributions.sizes) == len(self.layout.names),
            "bad distributions",
        )
        return self

    def to_bytes(self) -> bytes:
        """In format 1 if it needs no more, since an agent of the first release reads no other."""
        return pack(self, kind="model", version=MODEL_FORMAT if self.distributions else 1)

    @classmethod
    def from_bytes(cls, data: bytes) -> "Model":
        return unpack(cls, data, kind="model", version=MODEL_FORMAT)
