"""The page that changes one thing in a study. It shows the difference before it applies it."""

import csv
import io
from typing import Annotated, Literal

from fastapi import APIRouter, Form, Response
from pydantic import BaseModel

from macomss.errors import InputError, MacomssError
from macomss.protocol.wire.fields import build
from macomss.protocol.wire.study_changes import COLUMN_SETTINGS, StudyChange
from macomss_coordinator.api.guards import Core, StudyPath
from macomss_coordinator.dashboard.guards import AdminRoute, Browser
from macomss_coordinator.dashboard.visitors import Notice
from macomss_coordinator.resources.study_settings import SETTINGS

router = APIRouter(route_class=AdminRoute)


class ChangeForm(BaseModel):
    kind: Literal["add_sites", "remove_sites", "keep", "unkeep", "settings", "columns"]
    name: str = ""
    setting: str = ""
    value: str = ""
    apply: bool = False

    def change(self) -> StudyChange:
        name = self.name.strip() if self.kind in ("keep", "columns") else self.name  # the others are chosen
        values = {self.setting: self.value.strip()}
        content = {"settings": values, "columns": {name: values}}.get(self.kind, [name])
        return build(StudyChange, InputError, "The change", **{self.kind: content})


@router.get("/studies/{study}/change")
def choose_change(core: Core, screen: Browser, study: StudyPath) -> Response:
    return screen.show("study_change.html", error=None, form=None, **_choices(core, study))


@router.post("/studies/{study}/change")
def change_study(
    core: Core, screen: Browser, study: StudyPath, form: Annotated[ChangeForm, Form()]
) -> Response:
    try:
        result = core.studies.change(study, form.change(), actor=screen.actor, dry_run=not form.apply)
    except MacomssError as error:
        return screen.show("study_change.html", error=error, form=form, **_choices(core, study))
    if not form.apply:
        return screen.show("study_difference.html", study=result, form=form)
    told = "; ".join(map(str, result.differences or ())) or "nothing"
    return screen.go(f"studies/{study}", notice=Notice(f"Changed, for later runs: {told}."))


def _choices(core: Core, name: str) -> dict[str, object]:
    study = core.studies.definition(name)
    return {
        "study": study,
        "others": [s.name for s in core.sites.all() if s.name not in study.sites and s.state != "revoked"],
        "settings": [(setting, _typed(setting.of(study))) for setting in SETTINGS.values()],
        "column_settings": COLUMN_SETTINGS,
    }


def _typed(value: object) -> str:
    """As a person would enter it."""
    if isinstance(value, tuple):
        csv.writer(line := io.StringIO(), lineterminator="").writerow(value)
        return line.getvalue()
    if isinstance(value, bool | float):
        return str(value).lower().removesuffix(".0")
    return "" if value is None else str(value)
