"""Tokens, the audit log and metrics."""

from typing import Annotated

from fastapi import Query, Response
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from macomss.protocol.wire.admin import AuditEntry, IssuedToken, NewToken, Revocation, TokenView
from macomss_coordinator.api.guards import Caller, Core, UserRoute, guarded_router

router = guarded_router(UserRoute, "oversight")


@router.get("/tokens")
def list_tokens(core: Core) -> list[TokenView]:
    return core.tokens.all()


@router.post("/tokens", status_code=201)
def issue_token(core: Core, caller: Caller, wish: NewToken) -> IssuedToken:
    return core.tokens.issue(wish, actor=caller)


@router.post("/tokens/revoke", status_code=204)
def revoke_token(core: Core, caller: Caller, revocation: Revocation) -> None:
    core.tokens.revoke(revocation.name, actor=caller)


@router.get("/audit")
def read_audit_log(
    core: Core,
    limit: Annotated[int, Query(ge=1, le=10_000)] = 100,
    before: Annotated[int | None, Query(ge=1, lt=2**31, description="Only lower entry numbers.")] = None,
) -> list[AuditEntry]:
    """Newest first."""
    return core.audit.entries(limit=limit, before=before)


@router.get("/metrics", response_class=Response, responses={200: {"content": {"text/plain": {}}}})
def read_metrics(core: Core) -> Response:
    """In Prometheus's text format."""
    return Response(generate_latest(core.metrics.registry), media_type=CONTENT_TYPE_LATEST)
