"""How an estimator asks for totals, and how several estimators share one round."""

from collections.abc import Generator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import TypeAlias, TypeVar

from macomss.numerics.arrays import Sums
from macomss.statistics.request import Statistic

Result = TypeVar("Result")


@dataclass(frozen=True)
class Round:
    stage: str
    questions: Sequence[Statistic]
    change: float | None = None


Steps: TypeAlias = Generator[Round, list[Sums], Result]


def ask(stage: str, question: Statistic, change: float | None = None) -> Steps[Sums]:
    (totals,) = yield Round(stage, [question], change)
    return totals


def together(many: Sequence[Steps[Result]]) -> Steps[list[Result]]:
    """Advance them in step, with one round for all of their questions."""
    results: dict[int, Result] = {}
    replies: dict[int, list[Sums] | None] = dict.fromkeys(range(len(many)))
    while True:
        asked: dict[int, Round] = {}
        for index, reply in replies.items():
            try:
                asked[index] = next(many[index]) if reply is None else many[index].send(reply)
            except StopIteration as stop:
                results[index] = stop.value
        if not asked:
            return [results[index] for index in range(len(many))]
        rounds = list(asked.values())
        change = max((each.change for each in rounds if each.change is not None), default=None)
        totals = iter((yield Round(rounds[0].stage, [q for each in rounds for q in each.questions], change)))
        replies = {index: list(islice(totals, len(each.questions))) for index, each in asked.items()}
