"""Synthetic tables in memory, and runs on them whose requests and totals can be read afterwards."""

import numpy as np

from macomss.columns.census import make_offer, take_census
from macomss.columns.schema import Schema
from macomss.columns.table import Cells, LocalColumn, MemoryTable, text_key
from macomss.fitting.plan import plan
from macomss.fitting.private.plan import private_plan
from macomss.options import FitOptions
from macomss.statistics import Responder
from macomss.statistics.private.accounting import rho_of
from macomss.statistics.private.offer import noisy_offer
from macomss.statistics.private.patients import NOBODY, Patients
from macomss.statistics.private.responder import PrivateResponder, RunBudget


def table_of(values, ids=None, *, labels={}):  # noqa: B006
    columns = tuple(LocalColumn(name=f"x{at}", labels=labels.get(at)) for at in range(values.shape[1]))
    keys = np.array([text_key(str(each)) for each in (range(len(values)) if ids is None else ids)], np.uint64)
    return MemoryTable(columns, Cells(np.ascontiguousarray(values, np.float64), keys), has_ids=True)


def watched_run(tables, *, epsilon=None, **options):
    """The model, and each question with its totals. An exact run has the default policy's k."""
    if epsilon is None:
        offers = {
            site: make_offer(t.columns, take_census(t, smallest_cell=10), smallest_cell=10)
            for site, t in tables.items()
        }
        responders = [Responder(site, table, offers[site]) for site, table in tables.items()]
        steps = plan(offers, Schema(), FitOptions(**options))
    else:
        rho, patients = rho_of(epsilon), {site: Patients(table) for site, table in tables.items()}
        offers = {site: noisy_offer(own, NOBODY, Schema(), rho) for site, own in patients.items()}
        responders = [
            PrivateResponder(site, own, offers[site], rho, RunBudget(rho)) for site, own in patients.items()
        ]
        steps = private_plan(offers, Schema(), FitOptions(**options), epsilon)
    seen, request = [], next(steps)
    while True:
        shares = [responder.answer(request) for responder in responders]
        totals = {name: sum(share.get(name, 0) for share in shares) for name in request.totals()}
        for index, question in enumerate(request.questions):
            seen.append(
                (question, {n.split("/")[2]: t for n, t in totals.items() if n.startswith(f"{index}/")})
            )
        try:
            request = steps.send(totals)
        except StopIteration as stop:
            return stop.value, seen
