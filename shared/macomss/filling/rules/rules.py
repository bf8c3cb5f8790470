"""The rules that hold in every observed row of one site. Columns go by the study's names."""

from collections.abc import Iterator, Sequence

from macomss.columns.expression import quoted
from macomss.columns.summary import Column
from macomss.options import Frozen


class Identity(Frozen):
    """Σ weight × column = total."""

    columns: tuple[str, ...]
    weights: tuple[float, ...]
    total: float

    def in_words(self) -> str:
        terms = list(zip(self.weights, map(quoted, self.columns), strict=True))
        left, right = (
            [
                name if abs(weight) == 1 else f"{abs(weight):g} × {name}"
                for weight, name in terms
                if weight * side > 0
            ]
            for side in (1, -1)
        )
        total = [f"{self.total:g}"] if self.total or not right else []
        return f"{' + '.join(left)} = {' + '.join(right + total)}".replace("+ -", "− ")


class Order(Frozen):
    low: str
    high: str


class Forced(Frozen):
    """Where `given` has this level, `column` has this value. A label goes by its position."""

    given: str
    level: float
    column: str
    value: float


class Rules(Frozen):
    identities: tuple[Identity, ...] = ()
    orders: tuple[Order, ...] = ()
    forced: tuple[Forced, ...] = ()

    def in_words(self, columns: Sequence[Column]) -> Iterator[str]:
        by_name = {column.name: column for column in columns}
        yield from (identity.in_words() for identity in self.identities)
        yield from (f"{quoted(order.low)} is never above {quoted(order.high)}" for order in self.orders)
        for rule in self.forced:
            yield (
                f"{equals(by_name[rule.column], rule.value)} wherever "
                f"{equals(by_name[rule.given], rule.level)}"
            )


def equals(column: Column, value: float, sign: str = "=") -> str:
    if not column.labels:
        return f"{quoted(column.name)} {sign} {value:.12g}"
    label = column.labels[int(value)]
    return f"{quoted(column.name)} {sign} " + (f"'{label}'" if "'" not in label else f'"{label}"')
