"""Markdown tables and small plots, in one folder."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter, LogLocator, NullLocator
from PIL import Image

from benchmarks.accuracy.methods import COMPLETE, ITERATIVE, KNN, MEAN, PRINTED, STACKED
from benchmarks.accuracy.trials import Sample

# Okabe and Ito's colours. A marker or a dash repeats each distinction, so none rests on colour alone.
BLUE, ORANGE, GREEN, RED, SKY, PINK, GREY = (
    f"#{code}" for code in ("0072B2", "E69F00", "009E73", "D55E00", "56B4E9", "CC79A7", "777777")
)
_STYLES = {
    "auto": (BLUE, "o", "-"),
    STACKED: (RED, "s", "-"),
    PRINTED: (ORANGE, "D", "-"),
    ITERATIVE: (GREEN, "^", "-"),
    KNN: (PINK, "v", "-"),
    MEAN: (GREY, "x", ":"),
    COMPLETE: ("black", "", ":"),
}


class Report:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._tables = folder / "tables.md"
        self._tables.write_text("")

    def table(self, title: str, headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        lines = [headings, ["---"] * len(headings), *rows]
        text = f"## {title}\n\n" + "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)
        print(text, flush=True)
        with self._tables.open("a", encoding="utf-8") as file:
            file.write(text + "\n")

    @contextmanager
    def panels(self, name: str, rows: int, columns: int, *, legend: bool = True) -> Iterator[Any]:
        """A grid of axes, saved as NAME.png with one legend under it."""
        figure = Figure(figsize=(10, 2.8 * rows + 0.6), layout="constrained")
        grid = figure.subplots(rows, columns, squeeze=False)
        for axes in figure.axes:
            axes.spines[["top", "right"]].set_visible(False)
            axes.grid(color="#eeeeee")
            axes.set_axisbelow(True)
        yield grid
        if legend:
            found = (zip(*axes.get_legend_handles_labels(), strict=True) for axes in figure.axes)
            entries = {label: handle for pairs in found for handle, label in pairs}
            figure.legend(
                entries.values(), entries.keys(), loc="outside lower center", ncols=4, frameon=False
            )
        path = self._folder / f"{name}.png"
        figure.savefig(path, dpi=100)
        with Image.open(path) as image:
            small = image.convert("RGB").quantize(128, Image.Quantize.FASTOCTREE)
        small.save(path, optimize=True)


def curve(
    axes: Axes,
    label: str,
    points: Sequence[tuple[float, Sample]],
    measure: str,
    style: tuple[str, str, str] | None = None,
) -> None:
    """Means with one standard error. A method has its own style: colour, marker and dash."""
    if not points:
        return
    colour, marker, dash = style or _STYLES[label]
    x, y, se = np.array([(x, sample.mean(measure), sample.se(measure)) for x, sample in points]).T
    axes.errorbar(x, y, se, label=label, color=colour, marker=marker, linestyle=dash, markersize=4.5)


def log_scale(axes: Axes, ticks: Sequence[float] = ()) -> None:
    """A logarithmic y axis in plain numbers; with `ticks`, a logarithmic x axis too."""
    axes.set_yscale("log")
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.yaxis.set_major_formatter(FormatStrFormatter("%g"))
    axes.yaxis.set_minor_locator(NullLocator())
    if ticks:
        axes.set_xscale("log")
        axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
        axes.xaxis.set_minor_locator(NullLocator())
