"""The README's commands, and the links between the pages."""

import os
import re
import subprocess
import sys
from pathlib import Path

import polars as pl
from polars.testing import assert_frame_equal

from tests.support.paths import ROOT

MAKE, COMMANDS = re.findall(r"```sh\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)


def test_the_first_screens_targets_set_themselves_up():
    """A dry run, since one of them is this suite and the other never ends."""
    targets = re.findall(r"^make (\w+)", MAKE, re.MULTILINE)
    assert targets == ["demo", "test"]
    for target, command in zip(targets, ("macomss demo", "-m pytest"), strict=True):
        steps = subprocess.check_output(["make", "--dry-run", "--always-make", target], cwd=ROOT, text=True)
        assert steps.index("-m venv") < steps.index("pip install") < steps.index(command)


def test_the_commands_for_ones_own_tables_run_and_agree(tmp_path):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    subprocess.run(
        ["sh", "-ec", COMMANDS], cwd=tmp_path, env={**os.environ, "PATH": path}, check=True, timeout=600
    )
    federated, pooled = (pl.read_csv(tmp_path / name / "community.csv") for name in ("federated", "pooled"))
    assert federated["lactate"].null_count() == 0
    assert_frame_equal(federated, pooled, abs_tol=1e-6, rel_tol=0)
    assert (tmp_path / "federated" / "report.html").exists()


def test_every_link_between_pages_leads_somewhere():
    broken, pages = [], [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]
    for page in pages:
        for target in re.findall(r"\]\((?!https?:)([^)]+)\)", page.read_text()):
            name, _, anchor = target.partition("#")
            file = page.parent / name if name else page
            headings = (
                re.findall(r"^#+ (.*)", file.read_text(), re.MULTILINE) if anchor and file.exists() else []
            )
            anchors = {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}
            if not file.exists() or (anchor and anchor not in anchors):
                broken.append(f"{page.name}: {target}")
    assert len(pages) > 10
    assert broken == []
