"""Where the marks and ticks of a plot go, in the units of its SVG. The templates draw them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar


@dataclass(frozen=True)
class Axis:
    low: float
    high: float
    ticks: tuple[float, ...]
    logarithmic: bool = False

    def share(self, value: float) -> float:
        """How far along the axis the value lies, from 0 to 1."""
        if self.logarithmic:
            return math.log(value / self.low) / math.log(self.high / self.low)
        return (value - self.low) / (self.high - self.low)


def linear(most: float) -> Axis:
    """From 0 to a round number."""
    most = most or 1.0
    step = _round_step(most / 5)
    ticks = tuple(step * place for place in range(math.ceil(most / step) + 1))
    return Axis(0.0, ticks[-1], ticks)


def spanning(values: Sequence[float]) -> Axis:
    """Between the round numbers that enclose these."""
    step = _round_step((max(values) - min(values) or 1.0) / 6)
    first = math.floor(min(values) / step + 1e-9)
    ticks = tuple(
        step * place for place in range(first, max(math.ceil(max(values) / step - 1e-9), first + 1) + 1)
    )
    return Axis(ticks[0], ticks[-1], ticks)


def counting(last: int) -> Axis:
    """For the numbers 1 to `last`, with half a step of room at each end."""
    step = max(1, round(_round_step(last / 10)))
    return Axis(0.5, last + 0.5, tuple(sorted({1, *range(step, last + 1, step)})))


def logarithmic(values: Sequence[float]) -> Axis:
    low = math.floor(math.log10(min(values)))
    high = math.ceil(math.log10(max(values)))
    if high - low <= 2:  # powers of ten alone would leave most of the plot empty
        marks = [factor * 10.0**power for power in range(low - 1, high + 1) for factor in (1, 2, 5)]
        first = max(mark for mark in marks if mark < min(values))
        last = min(mark for mark in marks if mark > max(values))
        return Axis(first, last, tuple(mark for mark in marks if first <= mark <= last), logarithmic=True)
    powers = range(high, low - 1, -math.ceil((high - low) / 6))
    return Axis(10.0**low, 10.0**high, tuple(10.0**power for power in powers), logarithmic=True)


def _round_step(least: float) -> float:
    power = 10.0 ** math.floor(math.log10(least))
    return next(power * factor for factor in (1, 2, 5, 10) if power * factor >= least)


@dataclass(frozen=True)
class Point:
    x: float
    y: float
    title: str
    hollow: bool = False


@dataclass(frozen=True)
class Plot:
    across: Axis
    up: Axis
    lines: Sequence[Sequence[Point]]
    cut: float | None = None  # where a vertical rule goes

    width: ClassVar = 540
    height: ClassVar = 270
    left: ClassVar = 72
    right: ClassVar = 528
    top: ClassVar = 14
    bottom: ClassVar = 224

    def x(self, value: float) -> float:
        return round(self.left + self.across.share(value) * (self.right - self.left), 1)

    def y(self, value: float) -> float:
        return round(self.bottom - self.up.share(value) * (self.bottom - self.top), 1)
