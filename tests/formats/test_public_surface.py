"""Whatever was released is still there, and the reference page lists it."""

import shutil
from contextlib import closing
from pathlib import Path

import pytest

from macomss_coordinator.app import create_app as coordinator_api
from macomss_coordinator.coordinator import Coordinator
from macomss_coordinator.store.database import sqlite_url
from macomss_site.api import create_app as site_api
from macomss_site.site import Site
from tests.support.surface import commands, python_names, routes

HERE = Path(__file__).parent
DOCS = HERE.parents[1] / "docs"


@pytest.fixture(scope="module")
def surface(tmp_path_factory):
    folder = shutil.copytree(HERE / "samples" / "site-state-v1", tmp_path_factory.mktemp("surface") / "site")
    with closing(Coordinator(sqlite_url(folder / "db"))) as coordinator, closing(Site(folder)) as site:
        served = [*routes("coordinator", coordinator_api(coordinator)), *routes("site", site_api(site, None))]
    return [*python_names(), *commands(), *served]


@pytest.mark.parametrize("release", ["0.1", "0.2"])
def test_nothing_that_was_released_is_gone(surface, release):
    released = (HERE / "samples" / f"surface-{release}.txt").read_text().splitlines()
    assert len(released) > 100
    assert sorted(set(released) - set(surface)) == []


def test_the_reference_names_every_command_flag_and_route(surface):
    page = (DOCS / "reference.md").read_text()
    flags = {line.split()[-1] for line in surface if line.startswith("macomss ") and "$" not in line}
    served = (line.split()[2] for line in surface if line.startswith(("coordinator ", "site ")))
    paths = {path.rpartition("}/")[2] for path in served}  # the page gives a common beginning once
    names = {line.split(".")[-1] for line in surface if line.startswith("macomss.") and "(" not in line}
    assert sorted(word for word in flags | paths | names if word not in page) == []
