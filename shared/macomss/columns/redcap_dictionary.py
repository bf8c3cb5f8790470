"""A REDCap data dictionary, as the content of a schema."""

import csv
import io
import json
import math
import re
from collections.abc import Mapping
from typing import Any

from macomss.columns.names import listed
from macomss.columns.redcap_logic import calculation, checkbox_column, condition
from macomss.errors import InputError

Field = Mapping[str, str]

# How a heading starts in the downloaded file and in the API's metadata, in lower-case letters alone.
_HEADINGS = {
    "name": ("variablefieldname", "fieldname"),
    "form": ("formname",),
    "type": ("fieldtype",),
    "choices": ("choices", "selectchoices"),
    "validation": ("textvalidationtype",),
    "min": ("textvalidationmin",),
    "max": ("textvalidationmax",),
    "identifier": ("identifier",),
    "logic": ("branchinglogic",),
    "annotation": ("fieldannotation",),
}
_CHOICES = ("radio", "dropdown", "select")
_MOST_CHOICES = 50
_DEEPEST = 20


def schema_content(text: str, origin: str) -> dict[str, Any]:
    fields = _fields(text, origin)
    columns: dict[str, dict[str, Any]] = {}
    forms: dict[str, list[str]] = {}
    keep, logic = list[str](), dict[str, str]()
    for field in fields[1:]:
        spec = _spec(field)
        for name in _columns_of(field):
            forms.setdefault(field["form"], []).append(name)
            logic[name] = field["logic"]
            if spec is None:
                keep.append(name)
            else:
                columns[name] = dict(spec)

    known: dict[str, str | None] = {}

    def shown_when(name: str, depth: int = 0) -> str | None:
        if name not in known and logic.get(name) and depth < _DEEPEST:
            known[name] = None  # for logic that goes round in a circle
            known[name] = condition(logic[name], lambda other: shown_when(other, depth + 1))
        return known.get(name)

    for name, spec in columns.items():
        if found := shown_when(name):
            spec["applies_when"] = found
    unread = [name for name in columns if logic[name] and not known.get(name)]
    return {
        "id": fields[0]["name"],
        "keep": keep,
        "columns": {name: spec for name, spec in columns.items() if spec},
        "forms": forms,
        "notices": [_unread_notice(unread)] if unread else [],
    }


def _unread_notice(names: list[str]) -> str:
    return (
        f"The branching logic of {listed(names, 50)} could not be translated, so their blanks are filled "
        "even where REDCap hides the field. Write it as applies_when in a schema, or keep those columns."
    )


def _fields(text: str, origin: str) -> list[Field]:
    try:
        if text.lstrip().startswith("["):
            rows = json.loads(text)
        else:
            separator = max(",;\t", key=text.partition("\n")[0].count)
            rows = list(csv.DictReader(io.StringIO(text, newline=""), delimiter=separator))
        fields = [field for row in rows if (field := _field(row))["name"]]
    except (ValueError, csv.Error, AttributeError, RecursionError) as error:
        raise InputError(f"{origin} is a REDCap dictionary that cannot be read: {error}.") from None
    if not fields or not all(field["form"] and field["type"] for field in fields):
        raise InputError(
            f"{origin} is a REDCap dictionary, but not every field has a form and a type. Download it again."
        )
    return fields


def _field(row: Mapping[str | None, object]) -> Field:
    cells = {re.sub("[^a-z]", "", str(key).lower()): str(cell or "").strip() for key, cell in row.items()}
    return {
        part: next((cell for key, cell in cells.items() if key.startswith(starts)), "")
        for part, starts in _HEADINGS.items()
    }


def _codes(field: Field) -> list[str]:
    choices = re.split(r"\|" if "|" in field["choices"] else r"\\n|\n", field["choices"])
    return list(dict.fromkeys(code for choice in choices if (code := choice.partition(",")[0].strip())))


def _columns_of(field: Field) -> list[str]:
    if field["type"] == "checkbox":
        return [checkbox_column(field["name"], code) for code in _codes(field)]
    return [] if field["type"] == "descriptive" else [field["name"]]


def _spec(field: Field) -> dict[str, Any] | None:
    """None for a field that is passed through. An empty one leaves it to the cells."""
    kind, validation = field["type"], field["validation"]
    if field["identifier"].lower() in ("y", "yes", "1") or re.search("@CALC(TEXT|DATE)", field["annotation"]):
        return None
    if kind in ("yesno", "truefalse", "checkbox"):
        return {"type": "binary", "levels": ["0", "1"]}
    if kind in _CHOICES and 2 <= len(codes := _codes(field)) <= _MOST_CHOICES:
        return {"type": "binary" if len(codes) == 2 else "nominal", "levels": codes}
    if kind == "calc":
        formula = calculation(field["choices"])
        return {"type": "continuous", "derived": formula} if formula else None
    if kind == "slider":
        return {"min": 0, "max": 100} | _bounds(field)
    if kind != "text":
        return None
    if validation.startswith(("number", "float")):
        return {"type": "continuous"} | _bounds(field)
    return _bounds(field) if validation in ("integer", "int", "") else None


def _bounds(field: Field) -> dict[str, float]:
    """A bound may also be another field, or "today"."""
    found = {end: field[end].replace(",", ".") for end in ("min", "max")}
    numbers = {end: float(text) for end, text in found.items() if re.fullmatch(r"-?\d*\.?\d+", text)}
    return numbers if numbers.get("min", -math.inf) <= numbers.get("max", math.inf) else {}
