"""Fill the gaps in hospital tables, in one process or across a federation.

The names in `__all__` are public. The modules behind them are not, and may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from macomss._version import __version__
from macomss.errors import (
    ConvergenceWarning,
    FederationError,
    FormatError,
    InputError,
    MacomssError,
    MacomssWarning,
    MissingExtraError,
    PolicyError,
)

if TYPE_CHECKING:
    from macomss.analysis.result import Analysis
    from macomss.analysis.rubin import Pooled, pool
    from macomss.imputer import Imputer
    from macomss.regression import analyse

__all__ = [
    "Analysis",
    "ConvergenceWarning",
    "FederationError",
    "FormatError",
    "Imputer",
    "InputError",
    "MacomssError",
    "MacomssWarning",
    "MissingExtraError",
    "PolicyError",
    "Pooled",
    "__version__",
    "analyse",
    "pool",
]

_LAZY = {
    "Analysis": "macomss.analysis.result",
    "analyse": "macomss.regression",
    "Imputer": "macomss.imputer",
    "Pooled": "macomss.analysis.rubin",
    "pool": "macomss.analysis.rubin",
}


def __getattr__(name: str) -> object:
    """NumPy and polars load on first use, so that `macomss --help` does not wait for them."""
    if name not in _LAZY:
        raise AttributeError(f"module 'macomss' has no attribute '{name}'")
    return getattr(import_module(_LAZY[name]), name)
