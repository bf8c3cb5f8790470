"""The tokens of administrators and readers. Only their hashes are stored."""

import time
from dataclasses import dataclass
from typing import cast

from sqlalchemy import func, select

from macomss.errors import InputError
from macomss.protocol.secure.keys import digest, new_token
from macomss.protocol.wire.admin import IssuedToken, NewToken, Role, TokenView
from macomss_coordinator.access.lockout import Lockout
from macomss_coordinator.errors import ConflictError, ForbiddenError, NotFoundError, UnknownCallerError
from macomss_coordinator.store.audit import record
from macomss_coordinator.store.database import Database
from macomss_coordinator.store.tables import TokenRow
from macomss_coordinator.store.timestamps import moment

FIRST_ADMIN = "admin"
SHORTEST_TOKEN = 32


@dataclass(frozen=True)
class User:
    name: str
    role: Role
    token_hash: str

    def require_admin(self) -> None:
        if self.role != "admin":
            raise ForbiddenError(f"The token '{self.name}' is read-only. Use an admin token.")


class Tokens:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._lockout = Lockout()

    def log_in(self, token: str, *, address: str) -> User:
        """The token's holder. A wrong token counts against the caller's network address."""
        self._lockout.check(address)
        user = self.holder(digest(token.strip().encode(errors="replace")))
        if user is None:
            self._lockout.count_failure(address)
            raise UnknownCallerError("The token is wrong or was revoked. Ask an administrator for a new one.")
        return user

    def holder(self, token_hash: str) -> User | None:
        """For a session that logged in earlier: None once its token is revoked."""
        with self._database.read() as session:
            row = session.scalar(select(TokenRow).where(TokenRow.hash == token_hash))
            return None if row is None else User(row.name, cast(Role, row.role), row.hash)

    def exist(self) -> bool:
        return bool(self.all())

    def install_first_admin(self, token: str) -> None:
        """Make this the token called 'admin', in place of any earlier one."""
        if len(token) < SHORTEST_TOKEN or not (token.isascii() and token.isprintable()) or " " in token:
            raise InputError(
                f"An admin token needs {SHORTEST_TOKEN} or more random letters and digits. "
                "Delete the token's file to have one made."
            )
        with self._database.write() as session:
            hashed = digest(token.encode())
            session.merge(TokenRow(name=FIRST_ADMIN, hash=hashed, role="admin", created_at=time.time()))
            record(session, "coordinator", "token issued", f"{FIRST_ADMIN} (admin)")

    def issue(self, wish: NewToken, *, actor: str) -> IssuedToken:
        token = new_token(wish.role)
        row = TokenRow(name=wish.name, hash=digest(token.encode()), role=wish.role, created_at=time.time())
        with self._database.write() as session:
            if session.get(TokenRow, wish.name):
                raise ConflictError(f"There is a token called '{wish.name}'. Revoke it or pick another name.")
            session.add(row)
            record(session, actor, "token issued", f"{wish.name} ({wish.role})")
        return IssuedToken(name=wish.name, role=wish.role, created_at=moment(row.created_at), token=token)

    def revoke(self, name: str, *, actor: str) -> None:
        with self._database.write() as session:
            row = session.get(TokenRow, name)
            if row is None:
                raise NotFoundError(f"There is no token called '{name}'.")
            admins = session.scalar(select(func.count()).where(TokenRow.role == "admin"))
            if row.role == "admin" and admins == 1:
                raise ConflictError(f"'{name}' is the only admin token. Issue another one first.")
            session.delete(row)
            record(session, actor, "token revoked", name)

    def all(self) -> list[TokenView]:
        with self._database.read() as session:
            return [
                TokenView(name=row.name, role=cast(Role, row.role), created_at=moment(row.created_at))
                for row in session.scalars(select(TokenRow).order_by(TokenRow.created_at))
            ]
