"""A run's result: the same for every site, and free of anything per patient."""

from typing import Self

from pydantic import model_validator

from macomss.columns.encoding import Encoding
from macomss.columns.layout import Layout
from macomss.columns.summary import Summary
from macomss.model.calibration import LEVELS, Calibration
from macomss.model.predictors.fit import Fit
from macomss.model.predictors.gaussian import Gaussian
from macomss.numerics.records import Vector, pack, require, unpack
from macomss.options import Frozen

MODEL_FORMAT = 1


class Model(Frozen):
    summary: Summary
    layout: Layout
    encoding: Encoding
    fit: Fit
    sampling: Gaussian | None = None  # what multiple imputations are drawn from, if not from the fit
    calibration: Calibration
    observed: Vector  # cells behind each place
    pattern_rows: Vector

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
        return self

    def to_bytes(self) -> bytes:
        return pack(self, kind="model", version=MODEL_FORMAT)

    @classmethod
    def from_bytes(cls, data: bytes) -> "Model":
        return unpack(cls, data, kind="model", version=MODEL_FORMAT)
