"""Routes for analyses across the study's sites."""

from typing import Annotated

from fastapi import APIRouter, Path, Request, Response

from macomss.protocol.wire.admin import AnalysisBrief, AnalysisView
from macomss.protocol.wire.analysis import NewAnalysis
from macomss.protocol.wire.from_site import RunWish
from macomss.protocol.wire.to_site import RunStatus
from macomss_site.api import run_control
from macomss_site.api.parameters import StudyName, Wait, site_of

router = APIRouter(prefix="/v1/studies/{study}/analyses", tags=["analyses"])


@router.post("", responses={202: {"model": RunStatus, "description": "The analysis is still going."}})
def start_analysis(
    request: Request, response: Response, study: StudyName, wish: NewAnalysis, wait: Wait = 0
) -> RunStatus:
    """An analysis is a run. Once it has finished, its `analysis_version` names the findings."""
    status = run_control.run(site_of(request), study, RunWish(analysis=wish), wait)
    response.status_code = 200 if status.ended else 202
    return status


@router.get("")
def list_analyses(request: Request, study: StudyName) -> list[AnalysisBrief]:
    """Those that this site took part in, newest first."""
    site = site_of(request)
    versions = site.analyses.versions(site.study(study, refresh=False).name)
    return [site.analyses.open(study, version) for version in reversed(versions)]


@router.get("/{version}")
def read_analysis(
    request: Request, study: StudyName, version: Annotated[int, Path(ge=1, lt=2**31)]
) -> AnalysisView:
    return site_of(request).analyses.open(study, version)
