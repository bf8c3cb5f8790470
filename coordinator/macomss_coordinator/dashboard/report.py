"""A model's or an analysis's findings as one HTML file that needs nothing else."""

import base64
import hashlib
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from typing import Protocol

from markupsafe import Markup

from macomss.columns.summary import Summary
from macomss.protocol.wire.findings import Findings
from macomss_coordinator.dashboard.model_view import ModelPage
from macomss_coordinator.dashboard.rendering import render, static


class Filled(Protocol):
    """What filling one site's table did. A coordinator never learns it."""

    @property
    def rows(self) -> int: ...
    @property
    def columns(self) -> int: ...
    @property
    def blank_cells(self) -> int: ...
    @property
    def filled_cells(self) -> int: ...
    @property
    def unfilled_cells(self) -> int: ...
    @property
    def files(self) -> Sequence[str]: ...
    @property
    def notices(self) -> Sequence[str]: ...


def render_report(
    summary: Summary, *, title: str = "Imputation report", results: Mapping[str, Filled] | None = None
) -> str:
    style, script = static("base.css", "findings.css"), static("trust.js")
    policy = f"default-src 'none'; img-src data:; style-src {_hash(style)}; script-src {_hash(script)}"
    return render(
        "report.html",
        title=title,
        model_page=ModelPage(summary),
        results=results or {},
        written_at=datetime.now(UTC),
        policy=policy,
        style=Markup(style),
        script=Markup(script),
    )


def render_analysis(findings: Findings, *, title: str = "Analysis report") -> str:
    from macomss_coordinator.dashboard.analysis_view import AnalysisPage  # slow to import

    style = static("base.css", "findings.css")
    return render(
        "analysis_report.html",
        title=title,
        page=AnalysisPage(findings),
        written_at=datetime.now(UTC),
        policy=f"default-src 'none'; img-src data:; style-src {_hash(style)}",
        style=Markup(style),
    )


def render_forest(findings: Findings) -> str:
    from macomss_coordinator.dashboard.analysis_view import AnalysisPage

    return render("forest.svg", page=AnalysisPage(findings))


def _hash(source: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(source.encode()).digest()).decode()}'"
