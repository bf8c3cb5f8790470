"""The estimators behind scikit-learn's fit and transform."""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import polars as pl

from macomss.columns.names import check_kept, match
from macomss.columns.schema import Schema, load_schema, parse_schema
from macomss.columns.summary import Summary
from macomss.columns.table import Cells, MemoryTable, spans
from macomss.errors import ConvergenceWarning, InputError, MacomssWarning
from macomss.filling import pickled
from macomss.filling.completion import CompletedRows, Completer, complete_array
from macomss.filling.site_model import SiteModel, merged_summary
from macomss.fitting.findings import NOT_CONVERGED
from macomss.frames import Reading, inputs, scan
from macomss.frames.column import States
from macomss.frames.notices import CellNotices
from macomss.model.model import Model
from macomss.numerics.parallel import ordered_map
from macomss.numerics.records import kind_of
from macomss.options import (
    MAX_DRAWS,
    Fill,
    FillOptions,
    FitOptions,
    Method,
    Weights,
    checked,
    checked_epsilon,
)
from macomss.pooled import fit_tables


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
        epsilon: float | None = None,
    ) -> None:
        self.method, self.fill, self.denoise = method, fill, denoise
        self.id, self.keep, self.schema = id, keep, schema
        self.raw_scale, self.weights, self.threshold = raw_scale, weights, threshold
        self.sketch, self.site_effects, self.seed = sketch, site_effects, seed
        self.epsilon = epsilon

    def fit(self, X: Any, y: object = None) -> Self:
        """`y` is ignored. Whatever deserves a look is raised as a `MacomssWarning`."""
        options = checked(FitOptions, **{name: getattr(self, name) for name in FitOptions.model_fields})
        filling = self._fill_options()
        schema, tables, readings = self._read_schema(), {}, {}
        notices: list[str] = []
        for key, data in X.items() if isinstance(X, Mapping) else [(_POOLED, X)]:
            if inputs.is_frame(data):
                frame = inputs.as_polars(data)
            elif self._declares():
                frame = inputs.named(matrix := inputs.as_matrix(data), inputs.array_names(matrix))
            else:
                tables[str(key)] = inputs.array_table(inputs.as_matrix(data))
                continue
            title = "The table" if key == _POOLED else str(key)
            own = schema.for_site(str(key))
            typed = [name for name, spec in own.columns.items() if spec.type or spec.levels]
            coded = [name for name in inputs.nominal_columns(data) if match([name], typed) == [None]]
            reading = readings[str(key)] = scan(partial(list, [frame]), own, name=title, coded=coded)
            (values, states), cells = reading.parse(frame), CellNotices(reading.layout)
            cells.add(states, keys := reading.keys(frame, values))
            tables[str(key)] = MemoryTable(reading.columns, Cells(values, keys), reading.has_ids)
            notices += [*reading.notices, *cells.notices()]
        headers = [[column.source for column in reading.layout] for reading in readings.values()]
        check_kept(self._kept(), headers)
        models = fit_tables(tables, schema.for_study(), options, epsilon=checked_epsilon(self.epsilon))
        self._adopt(models, schema, readings)
        if not isinstance(X, Mapping):
            self._header = headers[0] if headers else [column.name for column in tables[_POOLED].columns]
            self.n_features_in_ = len(self._header)
        cautions = [text for model in models.values() for text in (*model.warnings, *model.cautions(filling))]
        said = (*notices, *self.summary_.warnings, *cautions)
        self._warn(said)
        self._said = frozenset(said)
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
        mask = self._through(X, site, lambda rows, _: rows.mask())
        if not inputs.is_frame(X):
            return mask.to_numpy()
        return mask if isinstance(X, pl.DataFrame) else mask.to_pandas().set_axis(X.index)

    def intervals(self, X: Any, *, level: float = 0.9, site: str | None = None) -> Any:
        """One row for each filled number: `.id` (its row, from 1), column, value, se, lower, upper.

        The result is a pandas frame for a pandas frame, and else a polars one.
        """
        if isinstance(X, Mapping):
            return {name: self.intervals(data, level=level, site=str(name)) for name, data in X.items()}
        result = self._through(X, site, CompletedRows.intervals, level=level)
        return result.to_pandas() if inputs.is_frame(X) and not isinstance(X, pl.DataFrame) else result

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

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds plain values and the stored formats, and no class but this one."""
        return pickled.to_state(vars(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(vars(type(self)()) | pickled.from_state(state))

    def _adopt(self, models: dict[str, SiteModel], schema: Schema, readings: dict[str, Reading]) -> None:
        self._models, self._schema, self._readings = models, schema, readings
        self.summary_: Summary = merged_summary(list(models.values()))
        self._header = [column.name for column in self.summary_.columns]
        self._said = frozenset()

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

    def _array_header(self, width: int, site: str | None) -> list[str]:
        """An array holds the fitted columns in order; a site's array may stop early."""
        if site in self._readings:
            return [column.source for column in self._readings[site].layout]
        return self._header if site is None else self._header[:width]

    def _complete(self, data: Any, site: str | None, draw: int) -> Any:
        if isinstance(data, Mapping):
            return {name: self._complete(table, str(name), draw) for name, table in data.items()}
        if inputs.is_frame(data) or self._declares():
            frame = self._as_frame(data, site)
            done = self._through(frame, site, lambda rows, _: rows.draw(draw) if draw else rows.table())
            if inputs.is_frame(data):
                return inputs.completed_like(data, frame, done)
            out = done.to_numpy()
        else:
            model, matrix = self._model(site), inputs.as_matrix(data)
            header, options = self._array_header(matrix.shape[1], site), self._fill_options()
            out = complete_array(model, matrix, header, options, draw)
        return out.astype(np.float32) if getattr(data, "dtype", None) == np.float32 else out

    def _fill_options(self, level: float = 0.9) -> FillOptions:
        return checked(FillOptions, fill=self.fill, denoise=self.denoise, level=level)

    def _as_frame(self, data: Any, site: str | None) -> pl.DataFrame:
        self._model(site)
        if inputs.is_frame(data):
            return inputs.as_polars(data)
        matrix = inputs.as_matrix(data)
        return inputs.named(matrix, self._array_header(matrix.shape[1], site))

    def _through(
        self,
        data: Any,
        site: str | None,
        output: Callable[[CompletedRows, int], pl.DataFrame],
        *,
        level: float = 0.9,
    ) -> pl.DataFrame:
        """One output, chunk by chunk. `output` also gets the number of the chunk's first row."""
        model, frame = self._model(site), self._as_frame(data, site)
        name = model.site or _POOLED
        completer = Completer.for_new_rows(
            model,
            frame,
            self._schema.for_site(name),
            self._fill_options(level),
            like=self._readings.get(name),
        )
        completer.require_own_column()

        def work(span: slice) -> tuple[pl.DataFrame, States]:
            rows = completer.rows(frame[span])
            return output(rows, span.start + 1), rows.states

        parts, cells = [], CellNotices(completer.reading.layout)
        for part, states in ordered_map(work, spans(frame.height, len(completer.filler.targets))):
            parts.append(part)
            cells.add(states)
        self._warn([*completer.notices(), *cells.notices()])
        return pl.concat(parts, how="vertical_relaxed")

    def _warn(self, texts: Iterable[str]) -> None:
        """What `fit` has said is not said again."""
        for text in dict.fromkeys(texts):
            if text not in self._said:
                kind = ConvergenceWarning if text == NOT_CONVERGED else MacomssWarning
                warnings.warn(text, kind, stacklevel=3)
