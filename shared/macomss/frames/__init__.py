"""Between tables as people keep them and the numbers that estimators use. Nothing here touches a file."""

from macomss.frames.batch import reading_for
from macomss.frames.reading import Reading
from macomss.frames.scanning import scan

__all__ = ["Reading", "reading_for", "scan"]
