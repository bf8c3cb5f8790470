"""How far the shared model's draws agree with an analysis. Every party works it out for itself."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress

import numpy as np

from macomss.analysis.columns import skewed_columns
from macomss.fitting.protocols import NEWEST, RunProtocol
from macomss.formulas.coding import Term
from macomss.formulas.design import Design
from macomss.formulas.syntax import FormulaError
from macomss.model.model import Model
from macomss.numerics.arrays import Bools


@dataclass(frozen=True)
class Compatibility:
    design: Design
    model: Model
    protocol: RunProtocol = NEWEST
    private: bool = False
    blanks_depend: bool = False  # on the outcome, which a private model does not allow for

    @cached_property
    def kept(self) -> list[int]:
        """The outcome's columns that the model has not seen."""
        names = self.model.layout.names
        return [at for at in sorted(self.design.outcomes) if self.design.columns[at].name not in names]

    @cached_property
    def explained(self) -> frozenset[int]:
        """The columns whose likelihood the analysis gives. With events of 0 and 1, the person-time too."""
        design = self.design
        binary = all(design.columns[at].type == "binary" for at in design.responses)
        return design.responses | (
            design.offset_columns if design.spec.family == "poisson" and binary else set()
        )

    @cached_property
    def linear_terms(self) -> Bools:
        """The terms that the shared model has too, if it has seen the outcome."""
        return np.array([len(term.factors) == 1 and self._is_linear(term) for term in self.design.terms])

    @property
    def untouched_terms(self) -> Bools:
        """Those whose draws stay much as they are, and so carry the shared model's doubt about them."""
        shared = self.uses_other_columns and not self.design.spec.subset
        return np.array([shared and not term.columns & self._curved for term in self.design.terms])

    @cached_property
    def _curved(self) -> frozenset[int]:
        """The columns of the other terms."""
        return frozenset(
            at for term in compress(self.design.terms, ~self.linear_terms) for at in term.columns
        )

    @cached_property
    def features(self) -> tuple[tuple[int, bool], ...]:
        """The forms in which the shared model has the other terms' columns: each, and if it is logged."""
        design, skewed = self.design, skewed_columns(self.model)
        return tuple(
            (at, logged)
            for at in sorted(self._curved if self.fits_shared_view else ())
            for logged in (False, True)[: 1 + (design.columns[at].name in skewed)]
            if design.columns[at].type != "nominal"
        )

    @cached_property
    def redraws(self) -> bool:
        """Whether draws are weighed by the analysis's likelihood, which main effects seldom need."""
        spec = self.design.spec
        if spec.predict or not self.protocol.redraws:
            return False
        unlike = self.kept or spec.subset or spec.family == "cox" or not self.linear_terms.all()
        return bool(unlike or self.blanks_depend)

    @property
    def fits_shared_view(self) -> bool:
        """Whether what the shared model makes of the outcome is found by a regression on its own draws.

        Then a formula changes the draws only by what its other terms add, however ill its family fits. That
        takes exact sums, and a family that a normal model can stand for. Else the view is the normal one.
        """
        return not (self.private or self.kept or self.design.spec.family == "cox")

    @property
    def uses_other_columns(self) -> bool:
        """A column outside the formula may bear on the outcome itself. So it can inform a draw only through a
        model that knows how, and whose own view of the outcome can be taken out again."""
        knows = not (self.kept or self.blanks_depend) and self.model.relations is not None
        return not self.redraws or self.fits_shared_view or knows

    @property
    def open_ended(self) -> Sequence[str]:
        """The columns that get smooth tails: those whose own are noisy, and those of a curve.

        A straight line gains nothing by them, and a guessed extreme has leverage.
        """
        if not self.redraws:
            return ()
        return (
            self.model.layout.names if self.private else [self.design.columns[at].name for at in self._curved]
        )

    @property
    def refits_model(self) -> bool:
        """Whether the analysis fits for itself all that the draws rest on, and so has its own doubt of it."""
        return self.private and not self.uses_other_columns

    @property
    def draws_outcomes(self) -> bool:
        """A blank outcome says nothing of the formula, unless the patient's other visits say what it was."""
        if self.design.spec.family == "cox" or self.kept:
            return False
        return not self.protocol.redraws or (self.model.trajectories is not None and not self.private)

    def sites_with_outcome(self, sites: tuple[str, ...]) -> tuple[str, ...]:
        """A row without an outcome says nothing of the formula, so the others have no part."""
        layout, design = self.model.layout, self.design
        if self.draws_outcomes or design.spec.predict:
            return sites
        places = [layout.names.index(design.columns[at].name) for at in design.outcomes - set(self.kept)]
        has = {site: own[places].all() for site, own in zip(layout.sites, layout.has, strict=True)}
        if not (found := tuple(site for site in sites if has.get(site, True))):
            raise FormulaError("No site has all of the columns to the left of the ~. Choose another outcome.")
        return found

    def check_release(self) -> None:
        """Release 0.2 draws from the shared model alone."""
        spec = self.design.spec
        if not self.protocol.redraws and (spec.family == "cox" or (self.kept and not spec.predict)):
            what = "an outcome that the study keeps out" if self.kept else "this release's Cox models"
            raise FormulaError(
                f"Release 0.2 does not know {what}. The coordinator or some site has that release. Upgrade "
                "them all, or change the formula."
            )

    def _is_linear(self, term: Term) -> bool:
        """A column as it is, a level of a nominal one, or the logarithm of one that the model takes it of."""
        if len(term.columns) != 1:
            return False
        ((node, level),), column = term.factors, self.design.columns[min(term.columns)]
        if level is not None:
            return column.type in ("binary", "nominal") and term.is_indicator
        logged = term.is_logged and node.parts[0].kind == "name"
        return node.kind == "name" or (logged and column.name in skewed_columns(self.model))
