"""The first service of docker-compose.yml. It makes the database's password and the synthetic tables.

Usage: python -m macomss_cli.demo.compose_setup SECRETS HANDOVER STATE. Repeating it keeps the password.
"""

import secrets
import sys
from pathlib import Path

from macomss.protocol.secure.files import read_secret, write_private
from macomss_cli.demo.synthetic import SCHEMA, departments


def prepare(secret_folder: Path, handover: Path, coordinator_state: Path) -> None:
    password_file = secret_folder / "password"
    if not password_file.exists():
        write_private(password_file, secrets.token_hex(32).encode())
    password = read_secret(password_file, what="The database's password")
    write_private(secret_folder / "pgpass", f"*:*:*:*:{password}\n".encode())  # the form that libpq reads
    write_private(coordinator_state / "schema.toml", SCHEMA.encode())
    for name, department in departments().items():
        write_private(handover / name / "visits.csv", department.held.write_csv().encode())


if __name__ == "__main__":
    prepare(*map(Path, sys.argv[1:]))
