"""Which proxy, if any, the environment puts between this machine and an address.

httpx reads the same variables, but fails on common entries of NO_PROXY and ignores its networks.
"""

import ipaddress
import re
from contextlib import suppress
from urllib.parse import SplitResult, urlsplit

from macomss.errors import InputError

_SCHEMES = {"http": "http", "https": "https", "socks": "socks5", "socks5": "socks5", "socks5h": "socks5h"}


def proxy_for(url: str) -> str | None:
    from urllib.request import getproxies

    target, settings = urlsplit(url), getproxies()
    kind = target.scheme if settings.get(target.scheme) else "all"
    exempt = re.split(r"[,\s]+", settings.get("no", "").lower())
    if not settings.get(kind) or any(_covers(entry, target) for entry in exempt if entry):
        return None
    proxy = settings[kind].strip()
    with suppress(ValueError):
        parts = urlsplit(proxy if "://" in proxy else f"http://{proxy}")
        if (
            parts.scheme in _SCHEMES
            and parts.port != 0
            and _is_host(parts.hostname or "")
            and proxy.isprintable()
        ):
            return f"{_SCHEMES[parts.scheme]}://{parts.netloc}"
    # Its value is not repeated, since it may hold a password.
    raise InputError(
        f"{kind.upper()}_PROXY does not name a proxy that can be used. Write it as http://HOST:PORT, "
        "https://HOST:PORT or socks5://HOST:PORT, or list the coordinator in NO_PROXY."
    )


def _is_host(text: str) -> bool:
    if ":" in text or re.fullmatch(r"[\d.]+", text):
        return bool(ipaddress.ip_address(text))  # or a ValueError
    return re.fullmatch(r"[\w.-]+", text, re.ASCII) is not None


def _covers(entry: str, target: SplitResult) -> bool:
    """An entry is *, a domain, an IP address or a network. A domain or an address may have a port."""
    host, entry = target.hostname or "", entry.rpartition("://")[2].rstrip("/")
    if found := re.fullmatch(r"(\[.*\]|[^:]*):([0-9]{1,5})", entry):
        entry = found[1]
        if int(found[2]) != (target.port or (443 if target.scheme == "https" else 80)):
            return False
    with suppress(ValueError):
        return ipaddress.ip_address(host) in ipaddress.ip_network(re.sub(r"[][]", "", entry), strict=False)
    domain = entry.lstrip("*.").rstrip(".")
    return entry == "*" or f".{host.rstrip('.')}".endswith(f".{domain}")
