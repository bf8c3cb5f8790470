"""Where the agent has written completed tables, and removing them."""

import glob
from contextlib import suppress
from pathlib import Path

from macomss.errors import FormatError
from macomss.options import Frozen
from macomss.protocol.secure.files import write_private
from macomss_site.results.folder import REPORT_SUFFIX, SiteResult
from macomss_site.store.state import State, read_record, write_record
from macomss_site.tables import Snapshot

RESULT_FILE = "result.json"
WITHDRAWN_FILE = ".withdrawn"  # the completed table was removed, and is to be written again
_OUTPUTS_FILE = "outputs.json"


class _Outputs(Frozen):
    folders: tuple[Path, ...]


class Completion(Frozen):
    """Written last, beside the completed table: which model made it, and what was filled."""

    format: int = 1
    study: str
    version: int
    run: str
    result: SiteResult


def outputs_of(state: State) -> tuple[Path, ...]:
    known = read_record(_Outputs, state.folder / _OUTPUTS_FILE)
    return known.folders if known else (state.folder / "completed",)


def remove_completed(state: State, study: str, table: Snapshot) -> None:
    """Every file that the agent has written from this table, or from an earlier one."""
    for out in (folder / study for folder in outputs_of(state)):
        if out.is_dir():
            inputs = set(map(Path, table.manifest.inputs))
            namesakes = out.glob(f"**/{glob.escape(table.stem + table.suffix)}")
            for path in {*written(out), *namesakes, *out.glob(f"*{REPORT_SUFFIX}"), out / RESULT_FILE}:
                if path.resolve() not in inputs:
                    path.unlink(missing_ok=True)
            write_private(out / WITHDRAWN_FILE, b"")


def files_of(result: SiteResult) -> set[Path]:
    return {Path(name) for name in (*result.files, result.report) if name}


def written(out: Path) -> set[Path]:
    """The last delivery's files. It names them by the folder as the agent knew it, perhaps a relative one."""
    with suppress(FormatError):
        if earlier := read_record(Completion, out / RESULT_FILE):
            then, files = Path(earlier.result.files[0]).parent, files_of(earlier.result)
            return {out / path.relative_to(then) for path in files if path.is_relative_to(then)}
    return set()


def note_output(state: State, out: Path) -> None:
    if out.absolute() not in (known := outputs_of(state)):
        write_record(state.folder / _OUTPUTS_FILE, _Outputs(folders=(*known, out.absolute())))
