"""A run in one process: the same plan and the same statistics as a federation's, added up on the spot."""

from collections.abc import Callable, Generator, Mapping, Sequence
from typing import TypeVar

from macomss.columns.census import make_offer, take_census
from macomss.columns.schema import Schema
from macomss.columns.table import Table
from macomss.filling.site_model import SiteModel, localise
from macomss.fitting.plan import plan
from macomss.numerics.arrays import Sums
from macomss.numerics.parallel import serial_blas
from macomss.options import FitOptions
from macomss.statistics import Request, Responder

Result = TypeVar("Result")
Progress = Callable[[int, Request], None]


def drive(
    steps: Generator[Request, Sums, Result], responders: Sequence[Responder], progress: Progress | None = None
) -> Result:
    """Answer each request with the plain total of the responders' shares."""
    request, number = next(steps), 1
    while True:
        if progress:
            progress(number, request)
        totals: Sums = {}
        for responder in responders:
            for name, share in responder.answer(request).items():
                totals[name] = totals[name] + share if name in totals else share
        try:
            request, number = steps.send(totals), number + 1
        except StopIteration as stop:
            result: Result = stop.value
            return result


def fit_tables(
    tables: Mapping[str, Table], schema: Schema, options: FitOptions, *, progress: Progress | None = None
) -> dict[str, SiteModel]:
    with serial_blas:
        offers = {site: make_offer(table.columns, take_census(table)) for site, table in tables.items()}
        responders = [Responder(site, table, offers[site]) for site, table in tables.items()]
        model = drive(plan(offers, schema, options), responders, progress)
        del responders  # and the samples that they hold
        return {site: localise(model, site, table) for site, table in tables.items()}
