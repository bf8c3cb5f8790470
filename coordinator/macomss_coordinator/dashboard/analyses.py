"""The dashboard's pages for analyses: the form, the findings and their downloads."""

from typing import Annotated

from fastapi import APIRouter, Form, Response
from fastapi.responses import HTMLResponse
from pydantic import BaseModel

from macomss.errors import InputError, MacomssError
from macomss.options import DEFAULT_EPSILON
from macomss.protocol.wire.analysis import DEFAULT_DRAWS, NewAnalysis
from macomss.protocol.wire.fields import build
from macomss_coordinator.api.guards import Core, NumberPath, StudyPath
from macomss_coordinator.coordinator import Coordinator
from macomss_coordinator.dashboard.guards import AdminRoute, Browser, VisitorRoute
from macomss_coordinator.dashboard.report import render_analysis
from macomss_coordinator.dashboard.responses import Screen

pages, actions = APIRouter(route_class=VisitorRoute), APIRouter(route_class=AdminRoute)


class AnalysisForm(BaseModel):
    """As typed, so that it can be shown again beside an error."""

    formula: str = ""
    family: str = "logistic"
    privacy: str = "private"
    epsilon: str = f"{DEFAULT_EPSILON:g}"
    subset: str = ""
    draws: str = str(DEFAULT_DRAWS)
    delta: str = ""
    shared_intercept: bool = False
    mask: bool = False

    def analysis(self) -> NewAnalysis:
        from macomss.analysis.options import parse_delta  # slow to import

        exact, predict = self.privacy == "exact", self.family == "predict"
        return build(
            NewAnalysis,
            InputError,
            "The analysis",
            formula=self.formula,
            family="logistic" if predict else self.family,
            draws=self.draws.strip(),
            subset=self.subset.strip() or None,
            site_effects=not self.shared_intercept,
            deltas=[parse_delta(line) for line in self.delta.splitlines() if line.strip()],
            predict=predict,
            mask=self.mask,
            exact=exact,
            epsilon=None if exact else self.epsilon.strip(),
        )


@pages.get("/studies/{study}/analyses")
def analyses(core: Core, screen: Browser, study: StudyPath) -> Response:
    form = AnalysisForm(privacy="private" if core.studies.get(study).epsilon else "exact")
    return _listing(core, screen, study, form)


@actions.post("/studies/{study}/analyses")
def analyse(core: Core, screen: Browser, study: StudyPath, form: Annotated[AnalysisForm, Form()]) -> Response:
    try:
        return screen.go(f"runs/{core.runs.analyse(study, form.analysis(), actor=screen.actor).id}")
    except MacomssError as error:
        return _listing(core, screen, study, form, error)


@pages.get("/studies/{study}/analyses/{version}")
def analysis(core: Core, screen: Browser, study: StudyPath, version: NumberPath) -> Response:
    from macomss_coordinator.dashboard.analysis_view import AnalysisPage  # slow to import

    view = core.analyses.get(study, version)
    return screen.show("analysis.html", view=view, page=AnalysisPage(view.findings))


@pages.get("/studies/{study}/analyses/{version}/report")
def report(core: Core, study: StudyPath, version: NumberPath) -> Response:
    page = render_analysis(
        core.analyses.get(study, version).findings, title=f"Study {study}, analysis {version}"
    )
    return HTMLResponse(
        page, headers={"Content-Disposition": f'attachment; filename="{study}-analysis-{version}.html"'}
    )


def _listing(
    core: Coordinator, screen: Screen, study: str, form: AnalysisForm, error: MacomssError | None = None
) -> Response:
    models = core.models.all(study)
    columns = core.models.get(study, models[0].version).summary.columns if models else ()
    return screen.show(
        "analyses.html",
        error=error,
        study=study,
        analyses=core.analyses.all(study),
        form=form,
        columns=columns,
    )
