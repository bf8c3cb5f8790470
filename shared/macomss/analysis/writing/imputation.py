"""What the methods paragraph says of how the blanks were filled."""

from macomss.analysis.compatibility import Compatibility
from macomss.columns.names import joined

_MODELS = {
    "gaussian": "a multivariate normal model",
    "factor": "a factor model",
    "macomss": "MACOMSS (Tan et al., 2025)",
}


def imputation(terms: Compatibility) -> str:
    spec, model, names = terms.design.spec, terms.model, terms.model.layout.names
    method = _MODELS["gaussian" if model.relations and not spec.predict else model.summary.method]
    basis = f"{method} that was fitted across the sites on {len(names)} variables ({joined(names, 100)})"
    if spec.predict:
        return f"Each was filled once, from {basis}, which did not see the outcome."
    if terms.uses_other_columns:
        source, given = f"{basis}, which included the outcome", "those variables"
    else:
        source, given = f"{basis}, given the analysis's other covariates alone", "the analysis's variables"
    sentences = [f"We drew {spec.draws} imputations from {source}. Each variable kept its own distribution."]
    if terms.redraws:
        hazard = ", with a piecewise constant baseline hazard," * (spec.family == "cox")
        sentences.append(
            f"The imputations were resampled by the likelihood of the analysis model{hazard} so that they "
            "were compatible with it (Bartlett et al., 2015)."
        )
        if model.relations and (terms.private or terms.kept):
            sentences.append("The covariates' distribution was refitted to the completed rows.")
    sentences.append(
        f"This assumes that values are missing at random given {given}, and that a site without a variable "
        "resembles the sites that have it."
    )
    return " ".join(sentences)
