"""What the fork server imports once, so that each child process starts in a fraction of a second."""

import gc
import importlib

import numpy as np

from macomss.columns.table import LocalColumn, content_keys

for name in (
    "macomss_cli.servers",
    "macomss_cli.listener",
    "macomss_coordinator.app",
    "macomss_coordinator.engine.runner",
    "macomss_site.agent",
    "macomss_site.release.private_releases",
    "scipy.linalg",
    "sqlalchemy.dialects.sqlite",
):
    importlib.import_module(name)

content_keys([LocalColumn(name="")], np.zeros((1, 1)))  # the first kernel pays for starting the compiler
gc.freeze()  # so that a child's collector does not copy the pages that it shares
