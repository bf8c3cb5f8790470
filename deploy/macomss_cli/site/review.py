"""The commands with which an operator sees and controls what the site releases."""

from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from macomss_cli.site.serve import PolicyFile
from macomss_cli.site.setup import DEFAULT_STATE, StateFolder
from macomss_cli.terminal.listings import listing, say, size

if TYPE_CHECKING:
    from macomss_site.release.ledger import Release
    from macomss_site.release.preview import Preview
    from macomss_site.store.state import State

_RunOrStudy = Annotated[str, typer.Argument(metavar="STUDY", help="A study, or the id of a run that waits.")]


def preview(name: _RunOrStudy, *, policy: PolicyFile = None, state: StateFolder = DEFAULT_STATE) -> None:
    """Show what a run would release. It sends nothing."""
    from macomss_site.release import preview as previews
    from macomss_site.site import Site

    with closing(Site(state, policy_file=policy)) as site:
        view = previews.preview(site, name, site.study)
    offer = view.screening.offer
    say(f"{f'Run {view.run}' if view.run else 'A run'} of study {view.study}, with {', '.join(view.peers)}.")
    say(f"\nThe offer, which the coordinator and those sites can read: about {offer.rows:,} rows, and")
    rows = [
        (column.name, "withheld", view.screening.withheld[column.name] + " (the reason is not sent)")
        if column.withheld
        else (
            column.name,
            f"{column.blank_share:.0%}",
            ", ".join(column.labels or (f"{code:.15g}" for code in column.codes or ())),
        )
        for column in offer.columns
    ]
    listing(("column", "blank", "levels"), [*rows, *((name, "100%", "") for name in offer.blank)], empty="")
    _explain(view)


def _explain(view: "Preview") -> None:
    from macomss.protocol.wire.exposure import some

    if view.screening.rare_levels:
        say(f"Rare labels are kept back in {some(view.screening.rare_levels)}.")
    if view.screening.unmatched:
        say(f"Warning: never_release lists {some(view.screening.unmatched)}, which the table does not have.")
    say(
        f"\nThen at most {view.policy.most_rounds} rounds of masked sums over the released columns, for the "
        f"method '{view.options.method}'. The coordinator learns their totals over the contributing sites."
        " docs/privacy.md lists what they are."
    )
    if len(view.unheard) < len(view.peers):
        for exposure in view.exposed_columns:
            say(("So far: " if view.unheard else "") + exposure.in_words("columns"))
    if view.unheard:
        say(f"The columns of {some(view.unheard)} are not known yet.")
    if (least := view.policy.fewest_contributors) > 1:
        say(f"The run stops at any total or column with fewer than {least} contributors.")
    else:
        say(
            "A total to which only this site contributes hides nothing. "
            "The policy allows such totals, and the ledger lists them."
        )
    if view.run:
        say(f"\nGo on with `macomss site approve {view.run}` or `macomss site decline {view.run}`.")


def approve(name: _RunOrStudy, *, state: StateFolder = DEFAULT_STATE) -> None:
    """Let a waiting run go ahead, on the table as it was when the run began."""
    _decide(state, name, "approved")


def decline(name: _RunOrStudy, *, state: StateFolder = DEFAULT_STATE) -> None:
    """Refuse a waiting run."""
    _decide(state, name, "declined")


def _decide(state: Path, name: str, verdict: Literal["approved", "declined"]) -> None:
    from macomss_site.release.run_folder import Decision, waiting_run

    folder = waiting_run(_joined(state), name)
    folder.decide(Decision(verdict=verdict))
    say(f"Run {folder.run} is {verdict}.")


def ledger(
    *,
    run: Annotated[str | None, typer.Option(help="Show one run, with each total.")] = None,
    last: Annotated[int, typer.Option(min=0, help="How many entries to show. All are verified.")] = 50,
    state: StateFolder = DEFAULT_STATE,
) -> None:
    """Show what the site has released, and verify the ledger's chain of hashes."""
    from collections import deque

    from macomss_site.release.ledger import Ledger

    book = Ledger(_joined(state))
    entries = deque((entry for entry in book.entries() if run in (None, entry.release.run)), maxlen=last)
    rows = [
        (
            entry.number,
            entry.at,
            item.study,
            item.run,
            item.round,
            _content(item),
            size(item.bytes),
            item.digest[:12],
        )
        for entry in entries
        for item in [entry.release]
    ]
    listing(("entry", "time", "study", "run", "round", "released", "size", "digest"), rows, empty="No entry.")
    if run:
        releases = [entry.release for entry in entries]
        totals = [
            (item.round, total.name, " × ".join(map(str, total.shape)) or 1, total.contributors)
            for item in releases
            for total in item.totals
        ]
        say()
        listing(("round", "total", "shape", "contributors"), totals, empty="No sum was released.")
        for exposure in (exposure for item in releases for exposure in item.exposed_columns):
            say(exposure.in_words("columns"))
    head = book.verify()
    say(f"\nThe ledger is intact: {head.entries} entries, ending in {head.hash}.")


def _content(release: "Release") -> str:
    if release.kind == "offer":
        return f"offer of {len(release.columns)} columns, {len(release.withheld)} withheld"
    if release.kind != "share":
        return release.kind
    counts = [total.contributors for total in release.totals]
    few = f"; {counts.count(1)} alone, {counts.count(2)} with one peer" if min(counts, default=3) < 3 else ""
    return f"{', '.join(release.statistics)} (totals: {len(counts)}{few})"


def accept_key(
    peer: Annotated[str, typer.Argument(help="The other site's name.")],
    fingerprint: Annotated[
        str, typer.Argument(help="As that site gave it to you, not as the coordinator did.")
    ],
    *,
    state: StateFolder = DEFAULT_STATE,
) -> None:
    """Trust this key, and no other, for a peer."""
    from macomss_site.release.peers import Peers

    say(f"Site {peer} is pinned to {Peers(_joined(state)).accept(peer, fingerprint)}.")


def _joined(folder: Path) -> "State":
    from macomss_site.store.state import State

    state = State(folder)
    state.membership()
    return state
