"""Joining a federation and changing the site's key. Both are safe to repeat after a crash or a lost reply."""

from contextlib import closing, suppress
from functools import partial
from pathlib import Path

from macomss.errors import InputError
from macomss.protocol.secure.files import locked, private_folder, storing, sync, write_private
from macomss.protocol.secure.keys import Identity, digest
from macomss.protocol.wire.address import Address, RefusedError
from macomss.protocol.wire.invitations import read_invitation, token_of
from macomss.protocol.wire.signing import present_key
from macomss_site.release.link import Link
from macomss_site.release.policy import ANNOTATED_POLICY
from macomss_site.store.state import Membership, State, write_record


def address_for(
    state: State, invitation: str, *, url: str | None, ca_file: Path | None, allow_http: bool
) -> Address:
    """The operator's word comes first, then what the site has used before, then the invitation's."""
    known = read_invitation(invitation)[1]
    if (
        url is None
        and state.membership_file.exists()
        and _joined_by(earlier := state.membership(), invitation)
    ):
        known = earlier.coordinator
    if known is None and url is None:
        raise InputError("This invitation does not say where the coordinator is. Pass --coordinator URL too.")
    known = known or Address(url="")
    return Address(
        url=url or known.url,
        ca_file=ca_file or known.ca_file,
        allow_http=allow_http or known.allow_http,
        pinned=known.pinned,
    )


def join(state: State, address: Address, invitation: str) -> Membership:
    """With the invitation that it joined by, a site only takes note of the address."""
    address.checked()
    token = read_invitation(invitation)[0]
    if address.ca_file:
        address = address.model_copy(update={"ca_file": address.ca_file.absolute()})
    with suppress(OSError):  # each file in it is private anyway
        if not any(private_folder(state.folder).iterdir()):
            state.folder.chmod(0o700)
    with locked(state.lock("identity")):
        earlier = state.membership() if state.membership_file.exists() else None
        if earlier is not None and _joined_by(earlier, invitation):
            name = earlier.site
        else:
            identity = _next_identity(state)
            with closing(Link(address, lambda: identity)) as link:
                if earlier is not None:
                    _require_outsider(state, earlier)
                name = link.join(token, present_key(identity)).site
            state.key_file.unlink(missing_ok=True)
        if not state.policy_file.exists():
            write_private(state.policy_file, ANNOTATED_POLICY.read_bytes())
        membership = Membership(site=name, coordinator=address, invitation=digest(token.encode()))
        write_record(state.membership_file, membership)
        if not state.key_file.exists():
            _promote_key(state)
    return membership


def rotate_key(state: State) -> Identity:
    address = state.membership().coordinator
    with locked(state.lock("identity")):
        identity = _next_identity(state)
        try:
            with closing(Link(address, state.identity)) as link:
                link.rotate_key(present_key(identity))
        except RefusedError as error:
            if error.status != 401:
                raise
            # An earlier attempt may have got through. If so, the new key is the one that works.
            with closing(Link(address, partial(state.identity, state.next_key_file))) as link:
                link.studies()
        _promote_key(state)
    return identity


def _joined_by(membership: Membership, invitation: str) -> bool:
    """Release 0.1 kept the hash of the whole invitation."""
    whole = "".join(invitation.split())
    return membership.invitation in (digest(whole.encode()), digest(token_of(whole).encode()))


def _require_outsider(state: State, earlier: Membership) -> None:
    """A second invitation must not cost a site in good standing its key."""
    if not state.key_file.exists():
        return
    try:
        with closing(Link(earlier.coordinator, state.identity)) as link:
            link.studies()
    except RefusedError:
        return
    raise InputError(
        f"{state.folder} belongs to site {earlier.site} of {earlier.coordinator.url}. "
        "Pass another folder to --state."
    )


def _next_identity(state: State) -> Identity:
    """On disk before the coordinator hears of it."""
    if not state.next_key_file.exists():
        write_private(state.next_key_file, Identity().to_pem())
    return state.identity(state.next_key_file)


def _promote_key(state: State) -> None:
    with storing(state.key_file):
        state.next_key_file.replace(state.key_file)
        sync(state.folder)
