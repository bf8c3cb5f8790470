"""The estimators behind scikit-learn's fit and transform."""

import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import polars as pl

from macomss import inputs
from macomss.completing import Completer
from macomss.errors import ConvergenceWarning, InputError, MacomssWarning
from macomss.findings import NOT_CONVERGED
from macomss.frames import Reading, scan
from macomss.model import Model
from macomss.names import check_kept, match
from macomss.options import MAX_DRAWS, Fill, FillOptions, FitOptions, Method, Weights, checked
from macomss.pooled import fit_tables
from macomss.records import kind_of
from macomss.schema import Schema, load_schema, parse_schema
from macomss.site_model import SiteModel
from macomss.summary import Summary
from macomss.table import MemoryTable


class _Standalone:
    """The base class where scikit-learn is not installed."""

    def _is_relabelled(self) -> bool:
        return False


_Base = _Standalone
if not TYPE_CHECKING:
    try:
        from sklearn import get_config
        from sklearn.base import BaseEstimator, TransformerMixin

        class _Base(TransformerMixin, BaseEstimator):
            def __sklearn_tags__(self) -> Any:
                tags = super().__sklearn_tags__()
                tags.input_tags.allow_nan = True
                return tags

            def _is_relabelled(self) -> bool:
                """After `set_output`, scikit-learn puts the fitted names on whatever `transform` returns."""
                own = getattr(self, "_sklearn_output_config", {})
                return own.get("transform", get_config()["transform_output"]) != "default"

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
        filling = checked(FillOptions, fill=self.fill, denoise=self.denoise)
        schema, tables, readings = self._read_schema(), {}, {}
        for key, data in X.items() if isinstance(X, Mapping) else [(_POOLED, X)]:
            if inputs.is_frame(data):
                frame = inputs.as_polars(data)
            elif self._declares():
                frame = inputs.named(matrix := inputs.as_matrix(data), inputs.array_names(matrix))
            else:
                tables[str(key)] = inputs.array_table(inputs.as_matrix(data))
                continue
            title = "The table" if key == _POOLED else str(key)
            reading = readings[str(key)] = scan(partial(list, [frame]), schema.for_site(str(key)), name=title)
            tables[str(key)] = MemoryTable(reading.columns, reading.cells(frame))
        headers = [[column.source for column in reading.layout] for reading in readings.values()]
        check_kept(self._kept(), headers)
        models = fit_tables(tables, schema.for_study(), options)
        self._adopt(models, schema, readings)
        if not isinstance(X, Mapping):
            self._header = headers[0] if headers else [column.name for column in tables[_POOLED].columns]
            self.n_features_in_ = len(self._header)
        notices = [notice for reading in readings.values() for notice in reading.notices]
        cautions = [caution for model in models.values() for caution in model.cautions(filling)]
        for text in (*notices, *self.summary_.warnings, *cautions):
            warnings.warn(text, ConvergenceWarning if text == NOT_CONVERGED else MacomssWarning, stacklevel=2)
        return self

    def transform(self, X: Any, *, site: str | None = None) -> Any:
        """The table with its blanks filled; for a mapping, a dict of them. `site` adds its intercepts."""
        done = self._complete(X, site, 0)
        if inputs.is_frame(done) and self._is_relabelled():
            return inputs.in_order(done, list(self.get_feature_names_out()))
        return done

    def fit_transform(self, X: Any, y: object = None) -> Any:
        return self.fit(X).transform(X)

    def draws(self, X: Any, count: int, *, site: str | None = None) -> list[Any]:
        """`count` multiple imputations, each as `transform` returns it. Analyse each, then use `pool`."""
        if not 1 <= count <= MAX_DRAWS:
            raise InputError(f"The number of draws must be between 1 and {MAX_DRAWS}.")
        if caveat := self._model(site).model.summary.draws_caveat:
            warnings.warn(caveat, MacomssWarning, stacklevel=2)
        return [self._complete(X, site, number) for number in range(1, count + 1)]

    def mask(self, X: Any, *, site: str | None = None) -> Any:
        """The completed table's shape, with 1 where `transform` fills a blank and 0 elsewhere."""
        if isinstance(X, Mapping):
            return {name: self.mask(data, site=str(name)) for name, data in X.items()}
        completer = self._completer(site)
        if not inputs.is_frame(X):
            matrix = inputs.as_matrix(X)
            return completer.mask(inputs.named(matrix, self._array_header(matrix.shape[1], site))).to_numpy()
        mask = completer.mask(inputs.as_polars(X))
        return mask if isinstance(X, pl.DataFrame) else mask.to_pandas().set_axis(X.index)

    def intervals(self, X: Any, *, level: float = 0.9, site: str | None = None) -> Any:
        """One row for each filled number: `.id` (its row, from 1), column, value, se, lower, upper.

        The result is a pandas frame for a pandas frame, and else a polars one.
        """
        if isinstance(X, Mapping):
            return {name: self.intervals(data, level=level, site=str(name)) for name, data in X.items()}
        completer = self._completer(site, level=level)
        if inputs.is_frame(X):
            result = completer.intervals(inputs.as_polars(X))
            return result if isinstance(X, pl.DataFrame) else result.to_pandas()
        matrix = inputs.as_matrix(X)
        return completer.intervals(inputs.named(matrix, self._array_header(matrix.shape[1], site)))

    def get_feature_names_out(self, input_features: Sequence[str] | None = None) -> Any:
        """The fitted table's columns, then any that only the schema or another site has."""
        self._model(None)
        places = match([column.name for column in self.summary_.columns], self._header)
        known = {column.name for reading in self._readings.values() for column in reading.layout}
        added = [
            c.name
            for c, at in zip(self.summary_.columns, places, strict=True)
            if at is None and c.name not in known
        ]
        return np.array([*(self._header if input_features is None else input_features), *added], dtype=object)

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
        self._header = [column.name for column in self.summary_.columns]

    def _read_schema(self) -> Schema:
        if isinstance(self.schema, str | Path):
            schema = load_schema(self.schema)
        else:
            schema = parse_schema(dict(self.schema or {}), origin="The schema")
        return schema.with_flags(id=self.id, keep=self._kept()) if self.id or self.keep else schema

    def _declares(self) -> bool:
        """If so, even an array is read as a frame is, with its sentinels and kept columns."""
        return bool(self.id or self.keep or self.schema)

    def _kept(self) -> Sequence[str]:
        return [self.keep] if isinstance(self.keep, str) else self.keep

    def _model(self, site: str | None) -> SiteModel:
        if not hasattr(self, "summary_"):
            raise InputError("This Imputer is not fitted yet. Call fit, or Imputer.load.")
        first = next(iter(self._models.values()))
        if site is None:
            return first if len(self._models) == 1 else SiteModel.of_no_site(first.model)
        if site not in self._models:
            raise InputError(f"This Imputer has no site '{site}'. Leave `site` out for rows from elsewhere.")
        return self._models[site]

    def _completer(self, site: str | None, *, level: float = 0.9, draw: int = 0) -> Completer:
        model = self._model(site)
        name = model.site or _POOLED
        options = checked(FillOptions, fill=self.fill, denoise=self.denoise and not draw, level=level)
        return Completer(model, options, self._schema.for_site(name), self._readings.get(name))

    def _array_header(self, width: int, site: str | None) -> list[str]:
        """An array holds the fitted columns in order; a site's array may stop early."""
        if site in self._readings:
            return [column.source for column in self._readings[site].layout]
        return self._header if site is None else self._header[:width]

    def _complete(self, data: Any, site: str | None, draw: int) -> Any:
        if isinstance(data, Mapping):
            return {name: self._complete(table, str(name), draw) for name, table in data.items()}
        completer = self._completer(site, draw=draw)
        if inputs.is_frame(data):
            frame = inputs.as_polars(data)
            return inputs.completed_like(data, frame, completer.table(frame, draw))
        matrix = inputs.as_matrix(data)
        header = self._array_header(matrix.shape[1], site)
        if self._declares():
            out = completer.table(inputs.named(matrix, header), draw).to_numpy()
        else:
            out = completer.array(matrix, header, draw)
        return out.astype(np.float32) if getattr(data, "dtype", None) == np.float32 else out
