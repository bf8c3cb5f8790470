"""What the local API answers with, apart from rows. The client reads the same types."""

from datetime import datetime

from pydantic import Field

from macomss.columns.summary import Trust
from macomss.frames.column import Role
from macomss.protocol.wire.fields import Problem, Reply

MODEL_HEADER = "Macomss-Model-Version"
NOTICES_HEADER = "Macomss-Notices"
MEDIA_TYPES = {"csv": "text/csv", "parquet": "application/vnd.apache.parquet", "json": "application/json"}


class Health(Reply):
    version: str


class TableProblem(Problem):
    row: int | None = Field(default=None, description="Counted from 1; in a text file, the line.")
    column: str | None = None


class ColumnView(Reply):
    name: str = Field(description="The table's own name for it.")
    study_name: str
    role: Role = Field(description="A number or a label is modelled. Every other role is passed through.")
    blank_cells: int | None = Field(description="For a modelled column.")


class TableView(Reply):
    rows: int
    columns: tuple[ColumnView, ...]
    digest: str = Field(description="Of the modelled cells and the ids.")
    notices: tuple[str, ...]


class Appended(TableView):
    repeated: bool = Field(description="These rows had been appended before, so nothing changed.")


class ModelView(Reply):
    version: int
    run: str
    stored_at: datetime
    method: str
    converged: bool
    fitted_on_table: bool = Field(description="The site's current table is the one that it was fitted on.")


class TrustReport(ModelView):
    trust: tuple[Trust, ...] = Field(description="For each column at this site.")
    warnings: tuple[str, ...]
    notes: tuple[str, ...]


class StudyView(Reply):
    name: str
    sites: tuple[str, ...]
    rows: int | None = Field(description="Of the table at this site, if there is one.")
    versions: tuple[int, ...] = Field(description="Of the models at this site.")
