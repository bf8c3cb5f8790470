"""The certificate that a coordinator makes for itself.

Invitations pin a lasting authority, so the certificate can be made again when the coordinator's name changes.
"""

import ipaddress
import logging
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID

from macomss.errors import FormatError, InputError
from macomss.protocol.secure.files import write_private

log = logging.getLogger(__name__)

# Each holds a key and its certificate, so that the two are written in one step.
AUTHORITY_FILE, CERTIFICATE_FILE = "tls-authority.key", "tls-certificate.key"

_LIFE = timedelta(days=20 * 365)
_SLOW_CLOCKS = timedelta(days=2)

Pair = tuple[ec.EllipticCurvePrivateKey, x509.Certificate]


def self_signed(state: Path, hosts: Iterable[str]) -> tuple[Path, str]:
    """The file to serve, and the PEM of the authority to pin."""
    authority_file, file = state / AUTHORITY_FILE, state / CERTIFICATE_FILE
    if not authority_file.exists():
        _write(authority_file, _issue(None, None))
    authority = _read(authority_file)
    names = x509.SubjectAlternativeName([_name(host) for host in sorted(set(hosts))])
    if not _fits(file, authority[1], names):
        _write(file, _issue(authority, names))
    log.info("self-signed certificate", extra={"sha256": _read(file)[1].fingerprint(hashes.SHA256()).hex()})
    return file, authority[1].public_bytes(serialization.Encoding.PEM).decode()


def _fits(file: Path, authority: x509.Certificate, names: x509.SubjectAlternativeName) -> bool:
    """One that fits is kept, since a browser that has accepted it would ask again about a new one."""
    try:
        certificate = _read(file)[1]
        certificate.verify_directly_issued_by(authority)
    except (FileNotFoundError, FormatError, ValueError, InvalidSignature):
        return False
    return any(extension.value == names for extension in certificate.extensions)


def _name(host: str) -> x509.GeneralName:
    with suppress(ValueError):
        return x509.IPAddress(ipaddress.ip_address(host))
    try:
        return x509.DNSName(host.encode("idna").decode())
    except ValueError:
        raise InputError(f"'{host}' cannot be the name on a certificate. Correct --address.") from None


def _issue(authority: Pair | None, names: x509.SubjectAlternativeName | None) -> Pair:
    """Without an authority, it makes one."""
    key, now, is_authority = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC), authority is None
    subject = x509.Name.from_rfc4514_string("CN=macomss coordinator" + " authority" * is_authority)
    signer, issuer = (authority[0], authority[1].subject) if authority else (key, subject)
    usage = x509.KeyUsage(
        digital_signature=not is_authority,
        key_cert_sign=is_authority,
        **dict.fromkeys(
            ("content_commitment", "key_encipherment", "data_encipherment", "key_agreement"), False
        ),
        **dict.fromkeys(("crl_sign", "encipher_only", "decipher_only"), False),
    )
    builder = (
        x509.CertificateBuilder(issuer, subject, key.public_key(), x509.random_serial_number())
        .not_valid_before(now - _SLOW_CLOCKS)
        .not_valid_after(now + _LIFE)
        .add_extension(x509.BasicConstraints(is_authority, 0 if is_authority else None), critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
    )
    if names is not None:
        for extension in (
            names,
            x509.AuthorityKeyIdentifier.from_issuer_public_key(signer.public_key()),
            x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH]),
        ):
            builder = builder.add_extension(extension, critical=False)
    return key, builder.sign(signer, hashes.SHA256())


def _write(file: Path, pair: Pair) -> None:
    pem = serialization.Encoding.PEM
    key = pair[0].private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    write_private(file, key + pair[1].public_bytes(pem))


def _read(file: Path) -> Pair:
    data = file.read_bytes()
    with suppress(ValueError, TypeError):
        if isinstance(key := serialization.load_pem_private_key(data, None), ec.EllipticCurvePrivateKey):
            return key, x509.load_pem_x509_certificate(data)
    raise FormatError(
        f"{file} is damaged. Restore it from a backup. If you delete it instead, a new one is made, which "
        "every site must be given."
    )
