"""The servers' logs: one event to a line, as JSON or for people."""

import json
import logging
import sys
import traceback
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated, Literal

import typer

LogFormat = Annotated[
    Literal["auto", "json", "text"],
    typer.Option(envvar="MACOMSS_LOG_FORMAT", help="auto: text on a terminal, JSON lines elsewhere."),
]
LogLevel = Annotated[
    Literal["debug", "info", "warning", "error"],
    typer.Option(envvar="MACOMSS_LOG_LEVEL", help="debug adds a line for every request."),
]

_STANDARD = {*vars(logging.makeLogRecord({})), "message", "color_message"}


class EventFormatter(logging.Formatter):
    def __init__(self, *, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        fields = {name: value for name, value in vars(record).items() if name not in _STANDARD}
        if record.exc_info and record.exc_info[0]:
            # The type and the place only: an exception's message may quote a cell.
            frames = traceback.extract_tb(record.exc_info[2])
            fields["error"] = record.exc_info[0].__name__
            fields["stack"] = [f"{Path(frame.filename).name}:{frame.lineno} {frame.name}" for frame in frames]
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        level, event = record.levelname.lower(), record.getMessage().strip()
        if self._as_json:
            return json.dumps({"time": time, "level": level, "event": event, **fields}, default=str)
        details = " ".join(f"{name}={value!r}" for name, value in fields.items())
        return f"{time[11:19]} {level:7} {event} {details}".rstrip()


def start_logging(form: str, level: str) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(
        EventFormatter(as_json=form == "json" or (form == "auto" and not sys.stderr.isatty()))
    )
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.raiseExceptions = False  # a full disk must not turn every event into a traceback
    for package in ("macomss_cli", "macomss_coordinator", "macomss_site"):
        logging.getLogger(package).setLevel(level.upper())
