"""Filling the site's table or new rows with a stored model, and keeping ready what that needs."""

import os
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

from fastapi import Request, Response
from starlette.concurrency import run_in_threadpool

from macomss.frames import Reading
from macomss.schema import Schema
from macomss.site_model import SiteModel
from macomss_site.api.one_row import LONGEST_BODY, OneRow, only_row
from macomss_site.api.parameters import BatchWish, Wish
from macomss_site.api.transfer import declared_form, declared_length, file_response, received, result_headers
from macomss_site.messages import MEDIA_TYPES
from macomss_site.shelves import MissingError, scratch, study_folder
from macomss_site.site import Site
from macomss_site.tables.batches import fill_batch
from macomss_site.tables.filling import Output
from macomss_site.tables.forms import Form
from macomss_site.tables.outputs import write_output
from macomss_site.tables.sources import form_of

_HEADERS_KEPT = 64


@dataclass(frozen=True)
class _Ready:
    version: int
    model: SiteModel
    schema: Schema
    like: Reading | None


class Imputing:
    def __init__(self, site: Site) -> None:
        self._site = site
        self._one_row: dict[object, tuple[OneRow, dict[str, str]]] = {}
        self._ready = lru_cache(maxsize=8)(self._prepare)
        self._folders = lru_cache(maxsize=64)(self._watched)

    def table(self, study: str, output: Output, wish: Wish, *, accept: str) -> Response:
        site = self._site
        record = site.models.record(study, wish.version)
        with site.tables.frozen(study) as table, scratch(site.state) as folder:
            form: Form = (
                wish.format or declared_form(accept) or ("csv" if table.suffix == ".csv" else "parquet")
            )
            model, path = site.models.open(study, record.version), folder / output
            write_output(table, model, path, wish.options, output=output, form=form, draws=wish.draws)
            changed = (
                []
                if table.digest == record.table_digest
                else ["The table has changed since this model was fitted."]
            )
            return file_response(path, form, result_headers(record.version, changed))

    async def batch(self, request: Request, study: str, wish: BatchWish) -> Response:
        form = wish.format or declared_form(request.headers.get("Accept", ""))
        plain = form in (None, "json") and wish.output == "completed" and not wish.denoise
        if plain and 0 < (declared_length(request) or 0) <= LONGEST_BODY:
            row = only_row(await request.body())
            if row is not None and (response := await self._single(study, wish, row)):
                return response
        async with received(request) as upload:
            return await run_in_threadpool(self._many, study, wish, upload.path, form)

    async def _single(self, study: str, wish: BatchWish, row: dict[str, object]) -> Response | None:
        stamp = self._stamp(study)
        key = study, stamp, wish.version, wish.fill, tuple(row)
        if (entry := self._one_row.get(key)) is None:
            ready = await run_in_threadpool(self._ready, study, wish.version, stamp)
            filler = await run_in_threadpool(
                OneRow, ready.model, ready.schema, ready.like, list(row), wish.options
            )
            if len(self._one_row) >= _HEADERS_KEPT:
                del self._one_row[next(iter(self._one_row))]
            entry = self._one_row[key] = filler, result_headers(ready.version, filler.notices)
        filler, headers = entry
        # A quick fill costs less than the hop to a thread. A slow one must not hold up other requests.
        body = filler.fill(row) if filler.quick else await run_in_threadpool(filler.fill, row)
        return None if body is None else Response(body, headers=headers, media_type=MEDIA_TYPES["json"])

    def _many(self, study: str, wish: BatchWish, source: Path, form: Form | None) -> Response:
        ready = self._ready(study, wish.version, self._stamp(study))
        form, target = form or form_of(source), source.with_name("result")
        notices = fill_batch(
            source,
            target,
            ready.model,
            ready.schema,
            wish.options,
            like=ready.like,
            output=wish.output,
            form=form,
            draws=wish.draws,
        )
        return file_response(target, form, result_headers(ready.version, notices))

    def _prepare(self, study: str, version: int | None, _stamp: object) -> _Ready:
        site = self._site
        version = site.models.record(study, version).version
        try:
            with site.tables.frozen(study) as table:
                like = table.reading
        except MissingError:
            like = None
        return _Ready(version, site.models.open(study, version), site.schema(study), like)

    def _watched(self, study: str) -> tuple[Path, Path]:
        home = study_folder(self._site.state, study)
        return home, home / "models"

    def _stamp(self, study: str) -> object:
        """Changes with the study's table, own schema or models, whichever process changed them."""
        home, models = self._folders(study)
        try:
            with os.scandir(home) as entries:
                files = frozenset(
                    (e.inode(), e.stat().st_mtime_ns) for e in entries if e.name.endswith(".json")
                )
            with os.scandir(models) as entries:
                return files, sum(entry.name.endswith(".json") for entry in entries)
        except FileNotFoundError:
            return object()  # equal to no other
