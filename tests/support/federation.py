"""Federations of real processes on loopback, and small synthetic tables for them."""

import csv
import os
import stat
import subprocess
import sys
import time
from contextlib import closing, suppress
from pathlib import Path

import numpy as np
import polars as pl

from macomss.columns.schema import Schema
from macomss.options import FitOptions
from macomss.protocol.wire.admin import NewRun, NewStudy
from macomss_cli.local.federation import LocalFederation
from macomss_site.site import Site

COLUMNS = ("age", "pulse", "pressure", "glucose", "sodium", "lactate")
SCHEMA = Schema(id="patient")


def patients(rows, *, seed, columns=COLUMNS, blank=0.1, prefix="p"):
    """Synthetic rows of rank two plus noise, as dictionaries of text."""
    random = np.random.default_rng(seed)
    loadings = np.random.default_rng(0).normal(size=(2, len(COLUMNS)))
    values = 50 + 5 * (
        random.normal(size=(rows, 2)) @ loadings + 0.3 * random.normal(size=(rows, len(COLUMNS)))
    )
    hidden = random.random(values.shape) < blank
    return [
        {"patient": f"{prefix}{seed}-{row:05}"}
        | {
            name: "" if hidden[row, at] else f"{values[row, at]:.3f}"
            for at, name in enumerate(COLUMNS)
            if name in columns
        }
        for row in range(rows)
    ]


def write_csv(path, rows):
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)
    return path


def read_csv(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def macomss(*arguments, **options):
    """Run the real command, and return what it did."""
    command = [sys.executable, "-m", "macomss_cli", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=240, **options)


def paths_in(folder):
    """Everything in a folder that a running process changes. `rglob` fails if a subfolder goes meanwhile."""
    return [Path(top, name) for top, folders, files in os.walk(folder) for name in (*folders, *files)]


def modes_in(folder):
    """The permissions of a folder and of everything in it."""
    modes = {}
    for path in (folder, *paths_in(folder)):
        with suppress(FileNotFoundError):  # a draft that has just been renamed
            modes[path] = stat.S_IMODE(path.stat().st_mode)
    return modes


def files_holding(folder, cells):
    """The files with any of these cells in them, as text or as a double."""
    forms = [str(cell).encode() for cell in cells if cell not in (None, "")]
    forms += [np.float64(cell).tobytes() for cell in cells if isinstance(cell, float)]
    found = []
    for path in paths_in(folder):
        with suppress(OSError):  # a folder, or a file that has just gone
            data = path.read_bytes()
            if path.suffix == ".arrow":
                data += pl.read_ipc(data).write_csv().encode()
            found += [path] * any(form in data for form in forms)
    return found


def eventually(look, *, seconds=60):
    """The first true answer."""
    end = time.monotonic() + seconds
    while not (answer := look()):
        assert time.monotonic() < end, "it never happened"
        time.sleep(0.01)
    return answer


class Federation(LocalFederation):
    """`with Federation(tmp_path) as federation:` gives a coordinator; `add_sites` gives it agents."""

    def add_site(self, name):
        folder = super().add_site(name)
        self.set_policy(name, 'version = 2\nexact = "allow"')
        return folder

    def add_sites(self, *names, flags=(), api=False):
        for name in names:
            self.add_site(name)
            self.start_agent(name, *flags, api=api)

    def site(self, name):
        """For a `with` block: the site, opened beside its agent as its commands would."""
        return closing(Site(self.folders[name]))

    def set_policy(self, name, text):
        (self.folders[name] / "policy.toml").write_text(text)

    def create_study(self, study, tables, *, schema=SCHEMA, deadline=120, epsilon=None, **options):
        """`tables` gives each site's rows or file, or None to load nothing. Without `epsilon` it is exact."""
        definition = NewStudy(
            name=study,
            sites=tuple(tables),
            table_schema=schema,
            options=FitOptions(**options),
            deadline=deadline,
            epsilon=epsilon,
            exact=epsilon is None,
        )
        self.admin.create_study(definition)
        for name, table in tables.items():
            if table is not None:
                self.load(name, study, table)

    def load(self, name, study, table):
        if isinstance(table, list):
            table = write_csv(self.folder / "inputs" / study / self.folders[name].name / "table.csv", table)
        with self.site(name) as site:
            site.load(study, [table])

    def run(self, study, **settings):
        """Start a run and return its view when it has ended, however it ended."""
        return self.outcome(self.admin.start(study, NewRun(**settings)).id)

    def outcome(self, run):
        for _ in self.admin.follow(run):
            pass
        return self.admin.run(run)

    def completed(self, name, study):
        """The rows that the site's agent wrote after the study's last run."""
        (path,) = (self.folders[name] / "completed" / study).glob("*.csv")
        return read_csv(path)
