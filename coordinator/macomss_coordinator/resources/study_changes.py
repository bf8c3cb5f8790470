"""A study's definition with a change made to it."""

import csv
from collections.abc import Mapping
from typing import Any

from macomss.columns.names import match
from macomss.errors import InputError
from macomss.options import DEFAULT_EPSILON
from macomss.protocol.wire.admin import NewStudy
from macomss.protocol.wire.fields import build, plain
from macomss.protocol.wire.study_changes import COLUMN_SETTINGS, StudyChange
from macomss_coordinator.resources.study_settings import SETTINGS

_LISTS = ("levels", "sentinels", "not_applicable")


def changed(study: NewStudy, change: StudyChange) -> NewStudy:
    """`study` says outright whether it is exact, and so does the result."""
    parts: dict[str, Any] = study.model_dump(exclude_defaults=True) | {"sites": _roster(study, change)}
    schema = parts.setdefault("table_schema", {})
    schema["keep"] = _kept(study, change)
    _declare(schema.setdefault("columns", {}), change.columns)
    if change.settings.keys() & {"epsilon", "exact"}:  # two ways to say one thing, so either replaces both
        parts |= {"epsilon": None, "exact": False}
    for name, value in change.settings.items():
        if name not in SETTINGS:
            raise InputError(f"A study has no setting '{plain(name)}'. It has {', '.join(SETTINGS)}.")
        part = SETTINGS[name].part
        _put(parts.setdefault(part, {}) if part else parts, name, value)
    result = build(NewStudy, InputError, "The changed study", **parts)
    if result.exact or result.epsilon is not None:
        return result
    earlier = None if "epsilon" in change.settings else study.epsilon
    return result.model_copy(update={"epsilon": earlier or DEFAULT_EPSILON})


def _roster(study: NewStudy, change: StudyChange) -> list[str]:
    for name in change.remove_sites:
        if name not in study.sites:
            raise InputError(f"Site {name} is not in study {study.name}. Check the spelling.")
    sites = [
        name for name in dict.fromkeys(study.sites + change.add_sites) if name not in change.remove_sites
    ]
    if not sites:
        raise InputError("A study needs a site. Add another before you remove the last.")
    return sites


def _kept(study: NewStudy, change: StudyChange) -> list[str]:
    keep = study.table_schema.keep
    dropped = match(change.unkeep, keep)
    if None in dropped:
        raise InputError(
            f"'{plain(change.unkeep[dropped.index(None)])}' is not among the kept columns. Check the "
            "spelling. For the id or the outcome, change the setting id or include_outcome."
        )
    gone = set(dropped)
    stay = [name for place, name in enumerate(keep) if place not in gone]
    new = (name for name, place in zip(change.keep, match(change.keep, stay), strict=True) if place is None)
    return stay + list(dict.fromkeys(new))


def _declare(columns: dict[str, dict[str, Any]], changes: Mapping[str, Mapping[str, object]]) -> None:
    """A column that loses its last setting is no longer declared."""
    declared = list(columns)
    for (name, values), place in zip(changes.items(), match(list(changes), declared), strict=True):
        name = name if place is None else declared[place]
        for setting, value in values.items():
            if setting not in COLUMN_SETTINGS:
                raise InputError(
                    f"A study's column has no setting '{plain(setting)}'. It has "
                    f"{', '.join(COLUMN_SETTINGS)}."
                )
            _put(columns.setdefault(name, {}), setting, value)
        if values and not columns[name]:
            del columns[name]


def _put(record: dict[str, Any], name: str, value: object) -> None:
    if value is None or value == "":
        record.pop(name, None)
    elif name in _LISTS and isinstance(value, str):
        (record[name],) = csv.reader([plain(value)], skipinitialspace=True)
    else:
        record[name] = value
