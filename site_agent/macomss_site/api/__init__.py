"""The agent's local REST API. It serves the site's own jobs, and nothing in it goes to the coordinator."""

from macomss_site.api.app import create_app

__all__ = ["create_app"]
