"""A site's entry into a run: check the roster, freeze the table, apply the policy, sign the offer."""

from macomss.errors import FormatError
from macomss.protocol.secure.files import write_private
from macomss.protocol.secure.keys import digest
from macomss.protocol.secure.shares import exchange_key, new_secret
from macomss.protocol.wire.fields import parse
from macomss.protocol.wire.from_site import Declaration, Hold, SignedOffer
from macomss.protocol.wire.signing import sign_offer
from macomss.protocol.wire.to_site import Peer, RunSpec
from macomss_site.release.history import History
from macomss_site.release.ledger import Ledger, Release
from macomss_site.release.participant import Participant
from macomss_site.release.peers import Peers
from macomss_site.release.policy import Policy, RuleError
from macomss_site.release.run_folder import RunFolder
from macomss_site.release.screening import Screening, screen
from macomss_site.store.state import read_record, write_record


def prepare_offer(site: Participant, folder: RunFolder) -> SignedOffer | Hold:
    """Each step is stored, so this can be called again after a hold or a crash.

    Only the ledger is flushed to disk. If a power cut takes one of the other files, the run merely fails.
    """
    if signed := read_record(SignedOffer, folder.offer_file):
        return signed
    policy = site.policy()
    if not folder.spec_file.exists():
        data = site.link.spec(folder.run)
        _check_roster(site, parse(RunSpec, data, what="The run's specification"), folder.run, policy)
        write_private(folder.spec_file, data, durable=False)
    spec = folder.spec()
    screening = read_record(Screening, folder.screening_file) or _freeze(site, folder, spec, policy)
    if screening is None:
        return Hold(reason="table")
    decision = folder.decision()
    if decision is None and policy.approval == "manual":
        return Hold(reason="approval")
    if decision is not None and decision.verdict == "declined":
        raise RuleError("Its operator declined the run.", "Ask that site's operator why.")
    return _sign(site, folder, spec, screening, policy)


def _check_roster(site: Participant, spec: RunSpec, run: str, policy: Policy) -> None:
    if spec.run != run or Peer(name=site.name, key=site.state.identity().public) not in spec.roster:
        raise FormatError("The run's specification does not list this site with its own key.")
    if len(spec.roster) < policy.fewest_sites:
        raise RuleError(
            f"Its policy wants at least {policy.fewest_sites} sites in a run.",
            "Add sites to the study, or have its operator lower fewest_sites in the policy.",
        )
    Peers(site.state).check([peer for peer in spec.roster if peer.name != site.name], policy)


def _freeze(site: Participant, folder: RunFolder, spec: RunSpec, policy: Policy) -> Screening | None:
    record = site.tables.freeze(spec.study, folder.table)
    if record is None:
        return None
    if record.study_schema != spec.table_schema:
        raise RuleError(
            "Its table was loaded under another schema than the run's.",
            "Have its operator load the table again, then repeat the run.",
        )
    table = folder.snapshot(site.tables)
    screening = screen(table, policy)
    History(site.state).check(table, policy)
    write_record(folder.screening_file, screening, durable=False)
    return screening


def _sign(
    site: Participant, folder: RunFolder, spec: RunSpec, screening: Screening, policy: Policy
) -> SignedOffer:
    if not folder.secret_file.exists():
        write_private(folder.secret_file, new_secret(), durable=False)
    key = exchange_key(folder.secret_file.read_bytes())
    History(site.state).count_run(key, policy)
    declaration = Declaration(
        site=site.name, spec=digest(folder.spec_file.read_bytes()), exchange_key=key, offer=screening.offer
    )
    signed = sign_offer(site.state.identity(), declaration)
    body = signed.model_dump_json().encode()
    Ledger(site.state).append(
        Release(
            kind="offer",
            study=spec.study,
            run=spec.run,
            digest=digest(body),
            bytes=len(body),
            columns=screening.released,
            withheld=tuple(screening.withheld),
        )
    )
    write_record(folder.offer_file, signed, durable=False)
    return signed
