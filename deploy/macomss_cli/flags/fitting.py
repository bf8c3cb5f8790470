"""How a model is fitted: the flags of `impute`, `simulate` and `create-study`."""

from functools import partial
from typing import Annotated

import typer

from macomss.options import LEAST_EPSILON, MOST_EPSILON, FitOptions, Method, Weights, checked
from macomss_cli.flags.groups import Group

_option = partial(typer.Option, rich_help_panel="Fitting")


def _fit_options(
    method: Annotated[Method, _option("--method", help="auto picks by held-out error.")] = "auto",
    weights: Annotated[Weights, _option("--weights", help="MACOMSS's block weights.")] = "paper",
    raw_scale: Annotated[
        bool, _option("--raw-scale", help="No transform, centring, scaling or clipping.")
    ] = False,
    threshold: Annotated[
        float | None, _option("--threshold", metavar="ETA", help="MACOMSS's singular value threshold.")
    ] = None,
    sketch: Annotated[
        bool | None,
        _option(
            "--sketch/--no-sketch",
            help="Use sketches in place of p × p matrices. Unset: beyond 1,000 columns.",
            show_default=False,
        ),
    ] = None,
    site_effects: Annotated[
        bool,
        _option("--site-effects/--no-site-effects", help="Let each site refine the model on its own rows."),
    ] = True,
    seed: Annotated[int, _option("--seed", metavar="N", help="For sketches and draws.")] = 0,
) -> FitOptions:
    return checked(FitOptions, **locals())


Fitting = Annotated[FitOptions, Group(_fit_options)]

Rehearsal = Annotated[
    float | None,
    _option(
        "--epsilon",
        metavar="E",
        min=LEAST_EPSILON,
        max=MOST_EPSILON,
        help="Rehearse a private study at this ε. Without it the totals are exact.",
    ),
]
