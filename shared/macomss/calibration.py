"""What held-out cells showed about a model's own claims of accuracy."""

import numpy as np
from scipy.special import ndtri

from macomss.arrays import Floats
from macomss.options import Frozen
from macomss.records import FlagMatrix, Matrix, Stack

LEVELS = np.array([0.5, 0.7, 0.8, 0.9, 0.95, 0.99])


class Calibration(Frozen):
    se_factor: Matrix  # patterns × places: measured error over claimed error
    widths: (
        Stack  # patterns × (places, or one for all) × LEVELS: half an interval, in claimed deviations of z
    )
    uses_mean: FlagMatrix  # patterns × places

    def half_width(self, pattern: int, level: float) -> Floats:
        position = float(np.interp(ndtri(0.5 + level / 2), ndtri(0.5 + LEVELS / 2), np.arange(len(LEVELS))))
        low = min(int(position), len(LEVELS) - 2)
        widths = self.widths[pattern]
        return np.asarray(widths[:, low] + (position - low) * (widths[:, low + 1] - widths[:, low]))
