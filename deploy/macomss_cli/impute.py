"""`macomss impute`: the estimator in one process."""

from macomss.options import FillOptions, FitOptions, checked
from macomss_cli import flags


def impute(
    files: flags.Files,
    out: flags.Out,
    id: flags.Id = None,
    keep: flags.Keep = None,
    schema: flags.SchemaFile = None,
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
    """Complete tables in one process, for data that may be pooled."""
    from pathlib import Path
    from tempfile import TemporaryDirectory

    from macomss.pooled import fit_tables
    from macomss_cli.closing import finish, working
    from macomss_cli.processes import exit_on_signals
    from macomss_site.tables import open_table, write_outputs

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
    filling = checked(FillOptions, fill=fill, denoise=denoise, level=level)
    declared, sites = flags.schema_from(schema, id, keep), flags.name_sites(files, out)
    # A cluster's workers must be able to read the snapshots, so those go beside the outputs.
    if scheduler:
        out.mkdir(parents=True, exist_ok=True)
    scratch = TemporaryDirectory(prefix="macomss-", dir=out.resolve() if scheduler else None)
    with exit_on_signals(), scratch as folder, working() as say:
        tables = {}
        for number, (site, file) in enumerate(sites.items()):
            say(f"Reading {file}")
            tables[site] = open_table(file, declared, folder=Path(folder) / str(number), scheduler=scheduler)
        flags.check_kept(keep, [table.header for table in tables.values()])
        models = fit_tables(
            tables,
            declared.for_study(),
            fitting,
            progress=lambda n, request: say(f"Round {n}: {request.stage}"),
        )
        results = {}
        for site, table in tables.items():
            say(f"Filling {site}")
            results[site] = write_outputs(table, models[site], out, filling, draws=draws, intervals=intervals)
    finish(out, next(iter(models.values())).model.summary, results)
