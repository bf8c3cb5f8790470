"""Two studies, one private and one exact, live through a year of nights with real processes.

    python -m benchmarks.nights [--nights N]

The tables are synthetic. Four sites add 5, 4, 3 and 1 patients a night. Once in every 30 nights come
corrections, a withdrawal, a site that is offline and a restore of the coordinator. In the first 30, a column
is added, a site joins and a site leaves.
"""

import argparse
import os
import shutil
import tempfile
import time
import warnings
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path

import numpy as np
import polars as pl

from macomss import Imputer
from macomss.columns.schema import Schema
from macomss.options import FitOptions, Method
from macomss.protocol.wire.admin import NewRun, NewStudy, RunView
from macomss.protocol.wire.study_changes import StudyChange
from macomss.statistics.private.accounting import epsilon_of
from macomss_cli.local.federation import LocalFederation, exit_on_signals
from macomss_cli.terminal.listings import listing, size
from macomss_site.release.budget import Budget
from macomss_site.site import Site

STUDIES = {"private": 3.0, "exact": None}
METHODS: dict[str, Method] = {"private": "auto", "exact": "gaussian"}
ADMISSIONS = {"north": 5, "south": 4, "east": 3, "west": 1, "late": 2}
COLUMNS = ("age", "pulse", "pressure", "glucose", "sodium", "lactate", "urea")
OFFLINE, WITHDRAWAL, RESTORE = 10, 7, 24  # nights of the month
KEPT = 10  # models
_POLICY = (
    f'version = 2\nexact = "allow"\nmay_sit_out = true\nmost_runs_per_day = 10000\nmodels_kept = {KEPT}\n'
)
_LOADINGS = np.random.default_rng(0).normal(size=(2, len(COLUMNS)))


class Year:
    def __init__(self, federation: LocalFederation, rows: int) -> None:
        self.federation, self._random, self._rows, self._count = federation, np.random.default_rng(1), rows, 0
        self.truth: dict[str, pl.DataFrame] = {}
        self.held: dict[str, pl.DataFrame] = {}
        self.withdrawn: list[pl.DataFrame] = []
        self._columns = list(COLUMNS[:-1])
        for name in list(ADMISSIONS)[:-1]:
            self._enrol(name)
        for study, epsilon in STUDIES.items():
            federation.admin.create_study(
                NewStudy(
                    name=study,
                    sites=tuple(self.held),
                    table_schema=Schema(id="patient"),
                    epsilon=epsilon,
                    exact=epsilon is None,
                    options=FitOptions(method=METHODS[study]),
                    offline="leave-out",
                    models_kept=KEPT,
                    deadline=120,
                )
            )

    def night(self, number: int) -> list[RunView]:
        admin, day = self.federation.admin, number % 30
        self._events(number)
        for name in self.held:
            truth, held = self._patients(ADMISSIONS[name])
            self.truth[name], self.held[name] = (
                pl.concat([self.truth[name], truth]),
                pl.concat([self.held[name], held]),
            )
            self.table(name).write_csv(file := self.federation.folder / "export.csv")
            with closing(Site(self.federation.folders[name])) as site:
                for study in STUDIES:
                    site.load(study, [file])
        if day == OFFLINE:
            self.federation.agents["east"].stop()
        runs = [admin.start(study, NewRun(deadline=6 if day == OFFLINE else None)).id for study in STUDIES]
        for run in runs:
            list(admin.follow(run))
        if day == OFFLINE:
            self.federation.agents["east"].start()
        return [admin.run(run) for run in runs]

    def table(self, name: str) -> pl.DataFrame:
        """South lacks two columns."""
        return (
            self.held[name].select("patient", *self._columns).drop(*["glucose", "sodium"] * (name == "south"))
        )

    def _events(self, number: int) -> None:
        federation, day = self.federation, number % 30
        if day == 4:
            self.held["north"] = self.held["north"].with_columns(
                pl.col("age") + 0.5 * (pl.int_range(pl.len()) % 97 == 0)
            )
        if day == WITHDRAWAL:
            self.withdrawn.append(self.held["north"][:1])
            self.truth["north"], self.held["north"] = self.truth["north"][1:], self.held["north"][1:]
            with closing(Site(federation.folders["north"])) as site:
                site.forget(self.withdrawn[-1]["patient"].to_list())
        if number == 13:
            self._columns = list(COLUMNS)
            self._change(StudyChange(columns={"urea": {"type": "continuous"}}))
        if number == 16:
            self._enrol("late")
            self._change(StudyChange(add_sites=("late",)))
        if number == 19:
            del self.held["west"], self.truth["west"]
            self._change(StudyChange(remove_sites=("west",)))
        if day in (RESTORE - 3, RESTORE):
            live, backup = federation.coordinator.folder, federation.folder / "backup"
            federation.coordinator.stop()
            source, target = (backup, live) if day == RESTORE else (live, backup)
            shutil.rmtree(target, ignore_errors=True)
            shutil.copytree(source, target)
            federation.coordinator.start()
            federation.coordinator.url()

    def _change(self, change: StudyChange) -> None:
        for study in STUDIES:
            self.federation.admin.change_study(study, change)

    def _enrol(self, name: str) -> None:
        (self.federation.add_site(name) / "policy.toml").write_text(_POLICY)
        self.federation.start_agent(name, "--no-write")
        self.truth[name], self.held[name] = self._patients(self._rows)

    def _patients(self, rows: int) -> tuple[pl.DataFrame, pl.DataFrame]:
        noise = 0.4 * self._random.normal(size=(rows, len(COLUMNS)))
        values = np.round(50 + 5 * (self._random.normal(size=(rows, 2)) @ _LOADINGS + noise), 6)
        ids = pl.Series("patient", [f"synthetic-{self._count + row:06}" for row in range(rows)])
        self._count += rows
        gappy = np.where(self._random.random(values.shape) < 0.1, np.nan, values)
        truth, held = (
            pl.DataFrame(each, COLUMNS, orient="row", nan_to_null=True).insert_column(0, ids)
            for each in (values, gappy)
        )
        return truth, held

    def error(self, completed: dict[str, pl.DataFrame]) -> float:
        """The squared error at the blanks, over the column means'."""
        missed = spread = 0.0
        for name, truth in self.truth.items():
            true, table = truth.select(COLUMNS).to_numpy(), self.table(name)
            blank = np.column_stack(
                [table[c].is_null() if c in table.columns else np.ones(len(true), bool) for c in COLUMNS]
            )
            missed += ((completed[name].select(COLUMNS).to_numpy() - true)[blank] ** 2).sum()
            spread += ((true - true.mean(axis=0))[blank] ** 2).sum()
        return missed / spread

    def errors(self, study: str) -> tuple[float, float]:
        """Of the last model, and of a fresh fit with the study's privacy."""
        tables, last = {name: self.table(name) for name in self.held}, {}
        for name in tables:
            with closing(Site(self.federation.folders[name])) as site:
                model = Imputer.load(site.models.file(study, site.models.record(study).version), id="patient")
            last[name] = model.transform(tables[name])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            fresh = [
                Imputer(METHODS[study], id="patient", epsilon=STUDIES[study]).fit_transform(tables)
                for _ in range(5 if STUDIES[study] else 1)
            ]
        return self.error(last), float(np.mean([self.error(each) for each in fresh]))

    def most_spent(self) -> float:
        """The ε of the patient who has spent most."""
        with_states = (closing(Site(folder)) for folder in self.federation.folders.values())
        spent = []
        for opened in with_states:
            with opened as site:
                account = Budget(site.state).read()
            spent.append(epsilon_of(account.everyone + float(account.spent.max(initial=0.0))))
        return max(spent)

    def disk(self) -> Iterator[int]:
        """North's ledger, its tables, the rest of its folder, and the coordinator's database."""
        folder = self.federation.folders["north"]
        files = {}  # by inode, since a release links to its table
        for top, _, names in os.walk(folder):
            for path in (Path(top, name) for name in names if name != "process.log"):
                with suppress(FileNotFoundError):  # the agent is running
                    status = path.stat()
                    files[status.st_ino] = path, status.st_size
        parts = [0, 0, 0]
        for path, length in files.values():
            is_table = {"tables", "last-released", "completed"} & set(path.relative_to(folder).parts)
            parts[0 if path.name == "ledger.jsonl" else 1 if is_table else 2] += length
        yield from parts
        yield sum(
            path.stat().st_size
            for path in self.federation.coordinator.folder.iterdir()
            if path.suffix in (".db", ".sqlite", ".sqlite3")
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--nights", type=int, default=365)
    nights, failed, lines, start = parser.parse_args().nights, 0, [], time.monotonic()
    with (
        exit_on_signals(),
        LocalFederation(Path(tempfile.mkdtemp(prefix="macomss-")), temporary=True) as federation,
    ):
        year = Year(federation, rows=600)
        for number in range(1, nights + 1):
            failed += sum(view.state != "finished" for view in year.night(number))
            if number % 90 == 30 or number == nights:
                lines.append((number, failed, f"{year.most_spent():.2f}", *map(size, year.disk())))
                print(*lines[-1], f"after {time.monotonic() - start:.0f} s", flush=True)
        headings = (
            "night",
            "failed runs",
            "most ε spent, of 10",
            "ledger",
            "tables",
            "rest of the site",
            "coordinator",
        )
        listing(headings, lines, empty="")
        errors = [(study, *(f"{each:.4f}" for each in year.errors(study))) for study in STUDIES]
        listing(("study", "the last model's error", "a fresh fit's"), errors, empty="")


if __name__ == "__main__":
    main()
