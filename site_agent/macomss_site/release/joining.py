"""Joining a federation and changing the site's key. Both are safe to repeat after a crash or a lost reply."""

import re
from contextlib import closing, suppress
from functools import partial

from macomss.errors import InputError
from macomss.protocol.secure.files import locked, private_folder, storing, sync, write_private
from macomss.protocol.secure.keys import Identity, digest
from macomss.protocol.wire.address import Address, RefusedError
from macomss.protocol.wire.signing import present_key
from macomss_site.release.link import Link
from macomss_site.release.policy import ANNOTATED_POLICY
from macomss_site.store.state import Membership, State, write_record


def join(state: State, address: Address, invitation: str) -> Membership:
    """With the invitation that it joined by, a site only takes note of the address."""
    address.checked()
    if not re.fullmatch(r"[A-Za-z0-9-]+", invitation):
        raise InputError("That is not an invitation. Pass the token that `macomss coordinator invite` gave.")
    if address.ca_file:
        address = address.model_copy(update={"ca_file": address.ca_file.absolute()})
    hashed = digest(invitation.encode())
    with suppress(OSError):  # each file in it is private anyway
        if not any(private_folder(state.folder).iterdir()):
            state.folder.chmod(0o700)
    with locked(state.lock("identity")):
        earlier = state.membership() if state.membership_file.exists() else None
        if earlier is not None and earlier.invitation == hashed:
            name = earlier.site
        else:
            identity = _next_identity(state)
            with closing(Link(address, lambda: identity)) as link:
                if earlier is not None:
                    _require_outsider(state, earlier)
                name = link.join(invitation, present_key(identity)).site
            state.key_file.unlink(missing_ok=True)
        if not state.policy_file.exists():
            write_private(state.policy_file, ANNOTATED_POLICY.read_bytes())
        membership = Membership(site=name, coordinator=address, invitation=hashed)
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
