"""`macomss simulate`: your files as a federation, with one agent process for each."""

import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from macomss.errors import InputError
from macomss.options import FillOptions, FitOptions, checked
from macomss.schema import Schema
from macomss_cli import flags
from macomss_cli.listings import say, size

if TYPE_CHECKING:
    from macomss.wire.admin import RunView
    from macomss_cli.processes import LocalFederation

STUDY = "simulation"

_DEADLINE = 7 * 86400.0  # a process that dies is noticed at once, so a slow one may take its time


def simulate(
    files: flags.Files,
    out: flags.Out,
    id: flags.Id = None,
    keep: flags.Keep = None,
    schema: flags.SchemaFile = None,
    policy: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Every site's policy, in place of the safe defaults.")
    ] = None,
    method: flags.MethodFlag = "auto",
    weights: flags.WeightsFlag = "paper",
    raw_scale: flags.RawScale = False,
    threshold: flags.Threshold = None,
    sketch: flags.Sketch = None,
    site_effects: flags.SiteEffects = True,
    seed: flags.Seed = 0,
    fill: flags.FillFlag = "valid",
    denoise: flags.Denoise = False,
    intervals: flags.Intervals = False,
    level: flags.Level = 0.9,
    draws: flags.Draws = 0,
    scheduler: flags.Scheduler = None,
) -> None:
    """Complete tables as a federation would: a coordinator and one agent for each file, on this machine."""
    from macomss_cli.children import warm_up

    if all(file.exists() for file in files):
        warm_up()
    from macomss.wire.admin import NewStudy
    from macomss_cli.closing import collect, finish, working
    from macomss_cli.coordinator_runs import progress_line
    from macomss_cli.processes import LocalFederation, exit_on_signals
    from macomss_coordinator.dashboard.portrait import annotated

    fitting = checked(
        FitOptions,
        method=method,
        weights=weights,
        raw_scale=raw_scale,
        threshold=threshold,
        sketch=sketch,
        site_effects=site_effects,
        seed=seed,
    )
    checked(FillOptions, fill=fill, denoise=denoise, level=level)
    declared, sites = flags.schema_from(schema, id, keep), flags.name_sites(files, out)
    rules = _policy_text(policy, len(sites))
    settings = ["--fill", fill, "--level", level, "--draws", draws]
    settings += ["--denoise"] * denoise + ["--intervals"] * intervals
    if scheduler:  # its workers must be able to read the sites' tables, so those go beside the outputs
        out.mkdir(parents=True, exist_ok=True)
        settings += ["--scheduler", scheduler]

    with exit_on_signals(), working() as progress:
        folder = Path(tempfile.mkdtemp(prefix="macomss-", dir=out.resolve() if scheduler else None))
        with LocalFederation(folder, temporary=True) as federation:
            for name in sites:
                (federation.add_site(name) / "policy.toml").write_text(rules, encoding="utf-8")
            shared = declared.for_study()
            federation.admin.create_study(
                NewStudy(
                    name=STUDY, sites=tuple(sites), table_schema=shared, options=fitting, deadline=_DEADLINE
                )
            )
            flags.check_kept(keep, _load(federation, sites, declared, settings, progress))
            run = federation.admin.start(STUDY).id
            view = federation.finish(run, progress=lambda status: progress(progress_line(status)))
            summary = federation.admin.model(STUDY, view.version or 0).summary
            results = {name: collect(federation.folders[name], STUDY, out) for name in sites}
    finish(out, annotated(summary, view), results)
    _say_traffic(view)


def _policy_text(file: Path | None, sites: int) -> str:
    from macomss.options import MAX_SITES
    from macomss_site.release.policy import Policy, load_policy

    if sites > MAX_SITES:
        raise InputError(f"There are {sites} files, and a federation has at most {MAX_SITES} sites.")
    policy = load_policy(file) if file else Policy(fewest_sites=min(sites, Policy().fewest_sites))
    if policy.approval == "manual" or policy.new_peers == "refuse":
        say("Note: a simulation has no operator, so it approves the run and accepts the peers' keys itself.")
    return policy.model_copy(update={"approval": "automatic", "new_peers": "pin"}).to_toml()


def _load(
    federation: "LocalFederation",
    sites: Mapping[str, Path],
    schema: Schema,
    settings: Sequence[object],
    progress: Callable[[str], None],
) -> list[tuple[str, ...]]:
    """Start the agents, wait until each has read its file, and return the files' headers."""
    from macomss_site.shelves import TableShelf
    from macomss_site.state import State

    schema_file = federation.folder / "schema.json"
    schema_file.write_text(schema.model_dump_json(exclude_defaults=True), encoding="utf-8")
    for name, file in sites.items():
        federation.start_agent(name, "--load", f"{STUDY}={file}", "--schema", schema_file, *settings)
    headers = []
    for name, file in sites.items():
        shelf = TableShelf(State(federation.folders[name]))
        while shelf.record(STUDY) is None:
            progress(f"Reading {file}")
            federation.check()
            time.sleep(0.02)
        with shelf.frozen(STUDY) as table:
            headers.append(table.header)
    return headers


def _say_traffic(view: "RunView") -> None:
    sent = ", ".join(f"{site.site} {size(site.bytes_sent)}" for site in view.participants)
    say(f"Sent, as offers and masked sums: {sent}.")
    if view.disclosures:
        say("Some totals have only one or two contributors, and so hide little. The report lists them.")
