"""The paper's downstream classifier: logistic regression with an elastic net, tuned by cross-validation.

scikit-learn's solver takes seconds for one tuned fit, and the experiments need thousands. Here every fold and
penalty is a column of one matrix, and all are solved together by accelerated proximal gradient steps.
"""

import numpy as np
from sklearn.metrics import roc_auc_score

from macomss.numerics.arrays import Bools, Floats

MIXING = 0.25
_FOLDS, _PENALTIES, _STEPS = 5, 10, 200


def tuned_auc(train: Floats, outcome: Bools, test: Floats, test_outcome: Bools) -> float:
    sd = np.where(train.std(axis=0) > 1e-12, train.std(axis=0), np.inf)
    x = (train - train.mean(axis=0)) / sd
    largest = np.abs(x.T @ outcome).max() / len(x) / MIXING  # the penalty at which every slope is zero
    penalties = largest * np.geomspace(0.5, 1e-3, _PENALTIES)
    # No row is in the last fold, so its fits use all rows.
    used = np.repeat(np.arange(len(x))[:, None] % _FOLDS != np.arange(_FOLDS + 1), _PENALTIES, axis=1)
    coefficients = solve(x, outcome, used, np.tile(penalties, _FOLDS + 1))
    logits = coefficients[0] + x @ coefficients[1:]
    deviance = (np.logaddexp(0, logits) - outcome[:, None] * logits) * ~used
    best = deviance.sum(axis=0).reshape(-1, _PENALTIES).sum(axis=0).argmin()
    return float(roc_auc_score(test_outcome, test / sd @ coefficients[1:, best - _PENALTIES]))


def solve(x: Floats, outcome: Bools, used: Bools, penalties: Floats) -> Floats:
    """A column of coefficients, intercept first, for each penalty and the rows that `used` gives it."""
    design = np.column_stack([np.ones(len(x)), x]).astype(np.float32)
    weights = (used / used.sum(axis=0)).astype(np.float32)
    step = np.float32(4 / (np.linalg.eigvalsh(design.T @ design)[-1] * weights.max()))
    size = np.outer(np.arange(design.shape[1]) > 0, step * penalties).astype(np.float32)
    cut, shrink = MIXING * size, 1 / (1 + (1 - MIXING) * size)
    # expit(t) − y is (tanh(t/2) − sign) / 2, and tanh is several times faster.
    signs, halved = np.where(outcome, 1, -1).astype(np.float32)[:, None], design / 2
    current = ahead = np.zeros_like(size)
    for number in range(_STEPS):
        moved = ahead - step * (halved.T @ ((np.tanh(halved @ ahead) - signs) * weights))
        previous, current = current, (moved - np.clip(moved, -cut, cut)) * shrink
        ahead = current + number / (number + 3) * (current - previous)
    return current.astype(np.float64)
