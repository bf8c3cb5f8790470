"""What a site released for one model, from its ledger."""

from dataclasses import dataclass

from macomss_site.release.ledger import Ledger, LedgerError
from macomss_site.release.participant import Participant


@dataclass(frozen=True)
class Released:
    study: str
    version: int
    messages: int = 0  # none if the ledger was begun anew since
    rounds: int = 0
    bytes: int = 0
    # As ε, for a private run.
    cost: float | None = None
    spent: float | None = None
    budget: float | None = None
    trouble: str | None = None


def released(site: Participant, study: str, version: int) -> Released:
    run = site.models.record(study, version).run
    own, spent = [], 0.0
    try:
        for entry in Ledger(site.state).entries():
            spent = max(spent, entry.release.spent or 0.0)
            if entry.release.run == run and entry.release.kind in ("offer", "share"):
                own.append(entry.release)
    except LedgerError as error:
        return Released(study, version, trouble=str(error))
    sent = (len(own), len({each.round for each in own} - {None}), sum(each.bytes for each in own))
    if not (costs := [each.run_cost for each in own if each.run_cost is not None]):
        return Released(study, version, *sent)
    from macomss.statistics.private.accounting import epsilon_of  # slow to import

    return Released(
        study, version, *sent, epsilon_of(max(costs)), epsilon_of(spent), site.policy().patient_budget
    )
