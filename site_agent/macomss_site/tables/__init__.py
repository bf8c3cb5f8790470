"""A site's tables: read from any source into a frozen snapshot, and written back complete."""

from macomss_site.tables.loading import open_table
from macomss_site.tables.outputs import SiteResult, check_output, write_outputs
from macomss_site.tables.snapshot import Snapshot
from macomss_site.tables.sources import table_stem

__all__ = ["SiteResult", "Snapshot", "check_output", "open_table", "table_stem", "write_outputs"]
