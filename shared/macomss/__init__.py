"""Fill the gaps in hospital tables, in one process or across a federation."""

from macomss._version import __version__

__all__ = ["__version__"]
