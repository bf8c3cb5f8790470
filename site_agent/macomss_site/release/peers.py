"""The keys of the other sites. They come through the coordinator, so they are pinned."""

from collections.abc import Sequence

from macomss.errors import InputError
from macomss.options import Frozen
from macomss.protocol.secure.files import locked
from macomss.protocol.secure.keys import fingerprint
from macomss.protocol.wire.to_site import Peer
from macomss_site.release.policy import Policy, RuleError
from macomss_site.store.state import State, read_record, write_record


class Pins(Frozen):
    """Fingerprints, by site."""

    accepted: dict[str, str]
    refused: dict[str, str]  # seen in a run, and waiting for the operator


class Peers:
    def __init__(self, state: State) -> None:
        self._file, self._lock = state.folder / "peers.json", state.lock("peers")

    def pins(self) -> Pins:
        return read_record(Pins, self._file) or Pins(accepted={}, refused={})

    def check(self, peers: Sequence[Peer], policy: Policy) -> None:
        shown = {peer.name: fingerprint(peer.key) for peer in peers}
        with locked(self._lock):
            before = self.pins()
            accepted = shown | before.accepted if policy.new_peers == "pin" else before.accepted
            refused = {name: seen for name, seen in shown.items() if accepted.get(name) != seen}
            # A run that is refused pins nobody.
            after = Pins(accepted=before.accepted if refused else accepted, refused=before.refused | refused)
            if after != before:
                write_record(self._file, after)
        for name, seen in refused.items():
            trouble = "has changed" if name in before.accepted else "has not been accepted"
            raise RuleError(
                f"The key of its peer {name} {trouble}: the coordinator now gives {seen}.",
                f"Its operator should ask site {name} directly for its fingerprint, give that to "
                "`macomss site accept-key`, and have the run repeated.",
            )

    def accept(self, name: str, text: str) -> str:
        """The operator types the fingerprint, as heard from the peer itself."""
        digits = "".join(letter for letter in text.lower() if letter not in "-: ")
        if len(digits) != 32 or digits.strip("0123456789abcdef"):
            raise InputError(f"'{text}' is not a fingerprint. `macomss site status` at site {name} shows it.")
        seen = "-".join(digits[start : start + 4] for start in range(0, 32, 4))
        with locked(self._lock):
            pins = self.pins()
            refused = {site: key for site, key in pins.refused.items() if (site, key) != (name, seen)}
            write_record(self._file, Pins(accepted=pins.accepted | {name: seen}, refused=refused))
        return seen
