"""The coordinator's address, and what makes it safe to dial."""

import ipaddress
import ssl
from pathlib import Path
from urllib.parse import urlsplit

from macomss.errors import FederationError, InputError
from macomss.options import Frozen
from macomss.protocol.wire.fields import Problem, plain


class UnreachableError(FederationError):
    """No usable answer came. Trying again may help."""


class RefusedError(FederationError):
    """The coordinator answered, and said no."""

    def __init__(self, status: int, body: bytes) -> None:
        self.from_coordinator = True  # and not from a proxy on the way
        try:
            detail = Problem.model_validate_json(body).detail
        except ValueError:
            self.from_coordinator = False
            detail = (
                f"The server answered with HTTP {status}. Check the address, and the limits of any proxy."
            )
        super().__init__(detail)
        self.status = status


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


class Address(Frozen):
    url: str
    ca_file: Path | None = None
    allow_http: bool = False

    def checked(self) -> str:
        """The base URL, if it is one that may be used."""
        try:
            parts = urlsplit(self.url)
            sound = parts.port != 0 and not (parts.query or parts.fragment or parts.username)
        except ValueError:
            sound = False
        if not (sound and parts.scheme in ("http", "https") and parts.hostname and self.url.isprintable()):
            raise InputError(
                f"'{plain(self.url)}' is not a coordinator's address. Write it as https://HOST[:PORT]."
            )
        if parts.scheme == "http" and not self.allow_http and not is_loopback(parts.hostname):
            raise InputError(
                f"{self.url} is plain HTTP to another machine, which anyone on the way could read. "
                "Use https://, or pass --allow-http on a network that you trust."
            )
        return self.url.rstrip("/")

    @property
    def uses_proxy(self) -> bool:
        """Plain HTTP is allowed on loopback since it stays on the machine. A proxy would undo that."""
        parts = urlsplit(self.url)
        return parts.scheme == "https" or not is_loopback(parts.hostname or "")

    def trust(self) -> ssl.SSLContext | bool:
        """The `verify` of an HTTP client."""
        if not self.uses_proxy:
            return ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)  # never used; loading authorities takes time
        if self.ca_file is None:
            return True
        try:
            return ssl.create_default_context(cafile=self.ca_file)
        except OSError as error:
            raise InputError(
                f"{self.ca_file} cannot be used as a certificate authority ({error.strerror}). "
                "Pass a PEM file to --ca-file."
            ) from None

    def unreachable(self, error: Exception) -> UnreachableError:
        cure = "Check the address, the proxy variables, and that `macomss coordinator serve` is running."
        if "CERTIFICATE_VERIFY_FAILED" in str(error):
            cure = "Pass the authority that signed its certificate to --ca-file."
        reason = plain(str(error)) or type(error).__name__
        return UnreachableError(f"The coordinator at {self.url} cannot be reached ({reason}). {cure}")

    def refused(self, status: int, body: bytes) -> FederationError:
        refusal = RefusedError(status, body)
        if status >= 500 or status == 408:
            return UnreachableError(f"The coordinator at {self.url} is not working. {refusal}")
        return refusal
