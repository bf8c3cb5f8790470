"""Prometheus metrics. They count requests, rounds and bytes, and say nothing about any table."""

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram


class Metrics:
    def __init__(self) -> None:
        self.registry = registry = CollectorRegistry()
        self.requests = Counter(
            "macomss_http_requests", "Requests answered.", ["route", "status"], registry=registry
        )
        self.runs = Counter("macomss_runs_ended", "Runs that ended.", ["state"], registry=registry)
        for state in ("finished", "failed", "cancelled"):
            self.runs.labels(state)  # Prometheus sees no rise in a series that first appears at 1
        self.share_bytes = Counter("macomss_share_bytes", "Shares received.", ["site"], registry=registry)
        self.round_seconds = Histogram(
            "macomss_round_seconds",
            "From a round's opening to its last share.",
            buckets=(0.05, 0.25, 1, 5, 25, 120, 600, 3600),
            registry=registry,
        )
        self.active_runs = Gauge("macomss_runs_active", "Runs in progress.", registry=registry)
        self.sites_online = Gauge("macomss_sites_online", "Sites heard from lately.", registry=registry)
