"""A site's tables: read from any source into a frozen snapshot."""

from macomss_site.tables.loading import open_table
from macomss_site.tables.snapshot import Snapshot
from macomss_site.tables.sources import table_stem

__all__ = ["Snapshot", "open_table", "table_stem"]
