"""The estimators behind scikit-learn's fit and transform."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import polars as pl

from macomss import inputs
from macomss.errors import ConvergenceWarning, InputError, MacomssWarning
from macomss.filler import Filler
from macomss.findings import NOT_CONVERGED
from macomss.frames import Reading, reading_for, scan
from macomss.frames.completion import Completion
from macomss.kernels.scaling import keep_observed
from macomss.model import Model
from macomss.options import MAX_DRAWS, Fill, FillOptions, FitOptions, Method, Weights, checked
from macomss.parallel import ordered_map
from macomss.pooled import fit_tables
from macomss.records import kind_of
from macomss.schema import Schema, load_schema, parse_schema
from macomss.site_model import SiteModel
from macomss.summary import Summary
from macomss.table import Cells, MemoryTable, chunk_rows


class _Standalone:
    """The base class where scikit-learn is not installed."""


_Base = _Standalone
if not TYPE_CHECKING:
    try:
        from sklearn.base import BaseEstimator, TransformerMixin

        class _Base(TransformerMixin, BaseEstimator):
            def __sklearn_tags__(self) -> Any:
                tags = super().__sklearn_tags__()
                tags.input_tags.allow_nan = True
                return tags

    except ImportError:
        pass

_POOLED = "table"


class Imputer(_Base):
    """Fill the blanks of a NumPy array or a pandas or polars frame. The options are `macomss impute`'s.

    `fit` takes one table, or a mapping from each site's name to its table. Frames are matched by column name,
    and come back with the model's other columns appended. `schema` is a file's path or its content as a dict.

    >>> import numpy as np
    >>> x = np.outer(np.arange(1.0, 201.0), [1.0, 2.0, 3.0])
    >>> x[99, 2] = np.nan
    >>> bool(abs(Imputer(method="factor").fit_transform(x)[99, 2] - 300) < 3)
    True
    """

    def __init__(
        self,
        method: Method = "auto",
        *,
        fill: Fill = "valid",
        denoise: bool = False,
        id: str | None = None,
        keep: str | Sequence[str] = (),
        schema: str | Path | Mapping[str, Any] | None = None,
        raw_scale: bool = False,
        weights: Weights = "paper",
        threshold: float | None = None,
        sketch: bool | None = None,
        site_effects: bool = True,
        seed: int = 0,
    ) -> None:
        self.method, self.fill, self.denoise = method, fill, denoise
        self.id, self.keep, self.schema = id, keep, schema
        self.raw_scale, self.weights, self.threshold = raw_scale, weights, threshold
        self.sketch, self.site_effects, self.seed = sketch, site_effects, seed

    def fit(self, X: Any, y: object = None) -> Self:
        """`y` is ignored. Whatever deserves a look is raised as a `MacomssWarning`."""
        options = checked(FitOptions, **{name: getattr(self, name) for name in FitOptions.model_fields})
        self._fill_options()
        schema, tables, readings = self._read_schema(), {}, {}
        for site, data in X.items() if isinstance(X, Mapping) else [(_POOLED, X)]:
            if inputs.is_frame(data):
                frame = inputs.as_polars(data)
                reading = readings[str(site)] = _scan(frame, schema, str(site))
                tables[str(site)] = MemoryTable(reading.columns, reading.cells(frame))
            else:
                matrix = inputs.as_matrix(data)
                tables[str(site)] = inputs.array_table(matrix, [f"x{j}" for j in range(matrix.shape[1])])
        models = fit_tables(tables, schema.for_study(), options)
        self._adopt(models, schema, readings)
        if len(tables) == 1:
            (reading_or_none,), (table,) = readings.values() or [None], tables.values()
            layout = reading_or_none.layout if reading_or_none else ()
            self._inputs = [column.source for column in layout] or [column.name for column in table.columns]
        notices = [notice for reading in readings.values() for notice in reading.notices]
        for text in (*notices, *self.summary_.warnings, *(w for m in models.values() for w in m.warnings)):
            warnings.warn(text, ConvergenceWarning if text == NOT_CONVERGED else MacomssWarning, stacklevel=2)
        return self

    def transform(self, X: Any, *, site: str | None = None) -> Any:
        """The table with its blanks filled; for a mapping, a dict of them. `site` adds that site's intercepts."""
        if isinstance(X, Mapping):
            return {name: self.transform(data, site=str(name)) for name, data in X.items()}
        if not inputs.is_frame(X):
            return self._complete_array(X, site)
        frame, options = inputs.as_polars(X), self._fill_options()
        done = self._by_chunk(
            frame, site, options, lambda c, filler, cells, _: c.table(filler.fill(cells), options)
        )
        return inputs.completed_like(X, frame, done)

    def fit_transform(self, X: Any, y: object = None) -> Any:
        return self.fit(X).transform(X)

    def mask(self, X: Any, *, site: str | None = None) -> Any:
        """The completed table's shape, with 1 where `transform` fills a blank and 0 elsewhere."""
        if not inputs.is_frame(X):
            blank = np.isnan(inputs.as_matrix(X))
            return (blank & ~np.isnan(self._complete_array(X, site)[:, : blank.shape[1]])).astype(np.int8)
        frame, options = inputs.as_polars(X), self._fill_options()
        mask = inputs.like(
            X, self._by_chunk(frame, site, options, lambda c, filler, cells, _: c.mask(filler.fill(cells)))
        )
        return mask if isinstance(X, pl.DataFrame) else mask.set_axis(X.index)

    def intervals(self, X: Any, *, level: float = 0.9, site: str | None = None) -> Any:
        """A frame with one row for each filled cell: its row, column, value, se, lower and upper."""

        def describe(completion: Completion, filler: Filler, cells: Cells, start: int) -> pl.DataFrame:
            return completion.intervals(filler.fill(cells, intervals=True), first_row=start + 1)

        return self._like(X, self._by_chunk(self._as_frame(X), site, self._fill_options(level), describe))

    def draws(self, X: Any, count: int, *, site: str | None = None) -> list[Any]:
        """`count` multiple imputations, each a completed table. Analyse each, then use `macomss.pool`."""
        if not 1 <= count <= MAX_DRAWS:
            raise InputError(f"The number of draws must be between 1 and {MAX_DRAWS}.")
        if not inputs.is_frame(X):
            return [self._complete_array(X, site, number) for number in range(1, count + 1)]
        frame, options = inputs.as_polars(X), FillOptions()

        def drawn(number: int) -> pl.DataFrame:
            return self._by_chunk(
                frame, site, options, lambda c, f, cells, _: c.table(f.draw(cells, number), options)
            )

        return [inputs.completed_like(X, frame, drawn(number)) for number in range(1, count + 1)]

    def get_feature_names_out(self, input_features: Sequence[str] | None = None) -> Any:
        given = list(self._inputs if input_features is None else input_features)
        if self._readings or len(given) != len(self.summary_.columns):
            known = {column.name for reading in self._readings.values() for column in reading.layout}
            given += [c.name for c in self.summary_.columns if c.name not in known and c.name not in given]
        return np.array(given, dtype=object)

    def save(self, path: str | Path, *, site: str | None = None) -> None:
        """Write the model, in the format that a federation's models have."""
        Path(path).write_bytes(self._model(site).to_bytes())

    @classmethod
    def load(cls, path: str | Path, **options: Any) -> Self:
        """Open a model from `save`, a site agent or a coordinator. `options` are the constructor's."""
        try:
            data = Path(path).read_bytes()
        except OSError as error:
            raise InputError(f"Cannot read the model {path}: {error.strerror}. Check the path.") from None
        whole = kind_of(data, expected="model") == "model"
        local = SiteModel.of_no_site(Model.from_bytes(data)) if whole else SiteModel.from_bytes(data)
        imputer = cls(**{**local.model.summary.options.model_dump(), **options})
        imputer._adopt({local.site or _POOLED: local}, imputer._read_schema(), {})
        return imputer

    def _adopt(self, models: dict[str, SiteModel], schema: Schema, readings: dict[str, Reading]) -> None:
        self._models, self._schema, self._readings = models, schema, readings
        self.summary_: Summary = next(iter(models.values())).model.summary
        self._inputs = [column.name for column in self.summary_.columns]

    def _read_schema(self) -> Schema:
        if isinstance(self.schema, str | Path):
            schema = load_schema(self.schema)
        else:
            schema = parse_schema(dict(self.schema or {}), origin="The schema")
        keep = [self.keep] if isinstance(self.keep, str) else self.keep
        return schema.with_flags(id=self.id, keep=keep) if self.id or keep else schema

    def _fill_options(self, level: float = 0.9) -> FillOptions:
        return checked(FillOptions, fill=self.fill, denoise=self.denoise, level=level)

    def _model(self, site: str | None) -> SiteModel:
        if not hasattr(self, "summary_"):
            raise InputError("This Imputer is not fitted yet. Call fit, or Imputer.load.")
        first = next(iter(self._models.values()))
        if site is None:
            return first if len(self._models) == 1 else SiteModel.of_no_site(first.model)
        if site not in self._models:
            raise InputError(f"This Imputer has no site '{site}'. Leave `site` out for rows from elsewhere.")
        return self._models[site]

    def _array_names(self, width: int, site: str | None) -> list[str]:
        """An array has no header: it holds the fitted columns in order, or at a site the leading ones."""
        self._model(site)
        return self._inputs[:width] if site is not None else self._inputs

    def _complete_array(self, data: Any, site: str | None, draw: int = 0) -> Any:
        matrix = inputs.as_matrix(data)
        table = inputs.array_table(matrix, self._array_names(matrix.shape[1], site))
        filler = self._model(site).filler(table.columns, self._fill_options())
        if any(target.column.labels for target in filler.targets):
            raise InputError("The model has text columns, which an array cannot hold. Pass a DataFrame.")
        out, denoise = np.empty((len(matrix), len(filler.targets))), self.denoise and not draw

        def complete(span: slice) -> None:
            cells = Cells(matrix[span], table.cells.keys[span])
            fills = filler.draw(cells, draw) if draw else filler.fill(cells)
            keep_observed(cells.values, np.ascontiguousarray(fills.values), out[span], denoise)

        list(ordered_map(complete, _spans(*out.shape)))
        return out.astype(np.float32) if getattr(data, "dtype", None) == np.float32 else out

    def _as_frame(self, data: Any) -> pl.DataFrame:
        if inputs.is_frame(data):
            return inputs.as_polars(data)
        matrix = inputs.as_matrix(data)
        names = inputs.array_table(matrix, self._array_names(matrix.shape[1], None)).columns
        return pl.from_numpy(matrix, [column.name for column in names], orient="row")

    def _like(self, data: Any, result: pl.DataFrame) -> Any:
        return inputs.like(data, result) if inputs.is_frame(data) else result

    def _by_chunk(
        self,
        frame: pl.DataFrame,
        site: str | None,
        options: FillOptions,
        make: Callable[[Completion, Filler, Cells, int], pl.DataFrame],
    ) -> pl.DataFrame:
        model = self._model(site)
        name = model.site or _POOLED
        reading = reading_for(
            self.summary_.columns, frame, self._schema.for_site(name), like=self._readings.get(name)
        )
        filler = model.filler(reading.columns, options)

        def work(span: slice) -> pl.DataFrame:
            rows = frame[span]
            values, states = reading.parse(rows)
            completion = Completion(reading.layout, rows, states, filler.targets)
            return make(completion, filler, Cells(values, reading.keys(rows, values)), span.start)

        return pl.concat(ordered_map(work, _spans(frame.height, len(filler.targets))), how="vertical_relaxed")


def _scan(frame: pl.DataFrame, schema: Schema, site: str) -> Reading:
    return scan(lambda: [frame], schema.for_site(site), name="The table" if site == _POOLED else site)


def _spans(rows: int, columns: int) -> list[slice]:
    step = chunk_rows(columns)
    return [slice(start, start + step) for start in range(0, max(rows, 1), step)]
