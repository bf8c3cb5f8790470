"""Database URLs, which hold passwords and so are never shown."""

import re
from pathlib import PureWindowsPath

_URL = re.compile(r"[a-z][\w+:]+://", re.IGNORECASE)
_CREDENTIALS = re.compile(r"^[^:/?]*:.*@|^[^/?]*@")
# Also as mistyped, and as a path with its two slashes made one.
_PASSWORD = re.compile(r"(\w:[/\\]+[^\s:/\\]*:)\S*@")
_PASSWORD_SETTING = re.compile(r"((?:password|passwd|pwd|secret|token)(?:=|%3D))[^\s&;]+", re.IGNORECASE)


def is_url(source: object) -> bool:
    return isinstance(source, str) and _URL.match(source) is not None


def database_name(url: str) -> str:
    address = re.sub(r"\?\w+=.*", "", url.partition("://")[2], flags=re.DOTALL)
    if re.search(r"^[^/@]*:(?!\d+(/|$))[^@]*$", address):  # the "?" that was cut at lay in a password
        return "query"
    path = _CREDENTIALS.sub("", address).partition("/")[2]
    return PureWindowsPath(re.split("[?;]", path)[0]).stem or "query"  # it knows both kinds of slash


def without_passwords(text: str) -> str:
    return _PASSWORD_SETTING.sub(r"\1***", _PASSWORD.sub(r"\1***@", text))
