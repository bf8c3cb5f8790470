"""What a reader of any analysis's estimates should be wary of."""

from collections.abc import Iterator
from itertools import compress

from macomss.analysis.columns import skewed_columns
from macomss.analysis.compatibility import Compatibility
from macomss.analysis.outcome import Outcome
from macomss.columns.expression import parsed
from macomss.columns.names import fold, match
from macomss.formulas.design import Design
from macomss.formulas.terms import Formula
from macomss.model.model import Model
from macomss.notices import Notice, notice
from macomss.protocol.wire.exposure import some

_RESTS_ON_DRAWS = 0.4  # a fraction of missing information
_NOISY_BLANKS = 0.02  # the share that noise can leave in a column that has none


def cautions(terms: Compatibility, outcome: Outcome) -> Iterator[Notice]:
    design, model = terms.design, terms.model
    names, least = [column.name for column in design.columns], _NOISY_BLANKS if model.summary.privacy else 0.0
    filled = {names.index(row.column) for row in outcome.table if row.overall.blank > least}
    yield from design.notices
    if filled and not design.spec.predict:
        yield from _about_draws(terms, filled)
    several_rows = model.summary.timed or outcome.errors == "clustered"
    if several_rows and (terms.private or not model.trajectories):
        yield notice("analysed-by-row")
    if any(each.noise_share for each in outcome.estimates):
        yield from _about_gates(design, model, filled)
    yield from _about_outcome(terms, robust=outcome.errors != "model")
    yield from _without_effect(design, filled)
    yield from _about_estimates(outcome, design.spec.draws)


def _about_draws(terms: Compatibility, filled: set[int]) -> Iterator[Notice]:
    design, model = terms.design, terms.model
    if model.summary.draws_caveat:
        yield notice("draws-approximate", caveat=model.summary.draws_caveat)
    modelled = [column.name for column in design.columns if column.name in model.layout.names]
    yield from (warning for warning in model.summary.warnings if warning.may_concern(modelled))
    curved = list(compress(design.names, ~terms.linear_terms | bool(design.spec.subset)))
    if curved and not terms.protocol.redraws:
        yield notice("interactions-shrunk", terms=curved)
    if terms.blanks_depend:
        yield notice("blanks-follow-outcome")
    if terms.kept:
        yield notice("outcome-kept", [design.columns[at].name for at in terms.kept])
    entered = [design.columns[at].name for at in sorted({at for term in design.terms for at in term.columns})]
    if absent := {
        name: f"'{name}' (site {some(sites)})" for name in entered if (sites := _lacking(model, name))
    }:
        yield notice("term-absent", absent, found=list(absent.values()))


def _about_gates(design: Design, model: Model, filled: set[int]) -> Iterator[Notice]:
    """Only a site's other patients show what blank follow-ups say of a gate, and a private draw has none."""
    conditions = (parsed(column.applies_when) for column in model.summary.columns if column.applies_when)
    gates = {fold(name) for condition in conditions for name in condition.names}
    if names := [design.columns[at].name for at in sorted(filled) if fold(design.columns[at].name) in gates]:
        yield notice("gate-drawn-privately", names)


def _about_outcome(terms: Compatibility, *, robust: bool) -> Iterator[Notice]:
    design, model = terms.design, terms.model
    linear = design.spec.family == "linear"
    as_given = Formula.parse(design.spec.formula).outcome.kind == "name"
    for column in (design.columns[at] for at in design.outcomes):
        if linear and column.type == "binary":
            yield notice("outcome-binary", [column.name])
        elif linear and as_given and not robust and column.name in skewed_columns(model):
            yield notice("outcome-skewed", [column.name])
        if sites := _lacking(model, column.name):
            effect = "All of its outcomes are drawn." if terms.draws_outcomes else "It is left out."
            yield notice("outcome-absent", [column.name], sites=sites, effect=effect)


def _without_effect(design: Design, filled: set[int]) -> Iterator[Notice]:
    removed = Formula.parse(design.spec.formula).names(removed=True)
    places = match(removed, [column.name for column in design.study])
    if unknown := [name for name, at in zip(removed, places, strict=True) if at is None]:
        yield notice("removal-without-effect", unknown)
    for delta in design.spec.deltas:
        if design.shifted_column(delta) not in filled:
            yield notice("delta-without-effect", [delta.column])


def _about_estimates(outcome: Outcome, draws: int) -> Iterator[Notice]:
    slopes = [each for each in outcome.estimates if not each.intercept]
    if split := [
        each.term for each in slopes if each.disagreement and each.disagreement.p < 0.01 / len(slopes)
    ]:
        yield notice("sites-disagree", terms=split)
    if noisy := [each.term for each in slopes if each.noise_share and (each.fmi or 0) > _RESTS_ON_DRAWS]:
        yield notice("rests-on-noisy-draws", terms=noisy)
    elif unsure := [each.term for each in slopes if (each.fmi or 0) > max(draws / 50, 0.5)]:
        yield notice("much-information-missing", terms=unsure)


def _lacking(model: Model, name: str) -> list[str]:
    """The sites without a column of the model."""
    layout = model.layout
    if name not in layout.names:
        return []
    holders = layout.has[:, layout.names.index(name)]
    return [site for site, has in zip(layout.sites, holders, strict=True) if not has]
