"""The end of a run at a site: the model becomes the site's own, and the completed table is written."""

from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path

from macomss.filling.localisation import localise
from macomss.model.model import Model
from macomss.options import FillOptions, Frozen
from macomss.protocol.secure.files import private_folder
from macomss_site.messages import BudgetView
from macomss_site.release.participant import Participant
from macomss_site.release.policy import RuleError
from macomss_site.release.run_folder import RunFolder
from macomss_site.results.folder import SiteResult, write_outputs
from macomss_site.store.models import ModelRecord
from macomss_site.store.state import read_record, write_record
from macomss_site.tables import Snapshot

RESULT_FILE = "result.json"


class Completion(Frozen):
    """Written last, beside the completed table: which model made it, and what was filled."""

    format: int = 1
    study: str
    version: int
    run: str
    result: SiteResult


@dataclass(frozen=True)
class Delivery:
    out: Path | None  # holds a folder for each study; None: store the model and write no table
    options: FillOptions = field(default_factory=FillOptions)
    draws: int = 0
    intervals: bool = False

    def collect(self, site: Participant, folder: RunFolder, version: int, data: bytes) -> tuple[str, ...]:
        """Returns the shifted columns."""
        if not folder.offer_file.exists():
            raise RuleError("It was handed the model of a run that it has no record of.", "Repeat the run.")
        study, table = folder.spec().study, folder.snapshot(site.tables)
        stored = {record.version: record for record in site.models.records(study)}
        if version not in stored:
            record = ModelRecord(
                version=version, run=folder.run, table_digest=table.digest, stored_at=datetime.now(UTC)
            )
            model = localise(Model.from_bytes(data), site.name, table)
            if outlook := read_record(BudgetView, folder.outlook_file):
                model = model.model_copy(update={"warnings": (*model.warnings, *outlook.omissions())})
            site.models.store(study, record, model)
        elif stored[version].run == folder.run:  # the receipt was lost
            model = site.models.open(study, version)
        else:
            raise RuleError(
                f"It has another model of version {version} already, and a version never changes.",
                "This follows a restore of the coordinator's database. Repeat the run for a later version.",
            )
        if self.out is not None:
            self.write(site, study, version, table, self.out / study)
        return model.shifted

    def write(self, site: Participant, study: str, version: int, table: Snapshot, out: Path) -> Completion:
        model = site.models.open(study, version)
        (private_folder(out) / RESULT_FILE).unlink(missing_ok=True)
        result = write_outputs(table, model, out, self.options, draws=self.draws, intervals=self.intervals)
        run = site.models.record(study, version).run
        completion = Completion(study=study, version=version, run=run, result=result)
        write_record(out / RESULT_FILE, completion)
        return completion
