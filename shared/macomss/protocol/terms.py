"""A study's privacy terms in words, for pages and the terminal."""

from macomss.options import DELTA

EXACT = (
    "This study is exact: no noise is added, and its totals and its model can contain whole patient records. "
    "It is for partners who could lawfully pool their records."
)


def in_words(epsilon: float | None) -> str:
    if epsilon is None:
        return EXACT
    return (
        f"This study is private at ε = {epsilon:g}, δ = {DELTA:g}: each site adds noise that hides any one "
        "patient from the coordinator, the other sites and the model."
    )
