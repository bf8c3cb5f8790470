"""The site agent: it keeps a hospital's table, and releases only the sums that its policy allows."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from macomss_site.client import Client

__all__ = ["Client"]


def __getattr__(name: str) -> object:
    if name == "Client":  # on demand, since it brings in polars
        from macomss_site.client import Client

        return Client
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
