"""The report's advice on which method and estimator to take for what."""

from radcop_dask.methods.settings import CONDITIONAL, CONDITIONAL_WITHOUT_GAUGES, MATCHED
from radcop_dask.options import ESTIMATOR, METHOD
from radcop_dask.reporting.evidence import Evidence
from radcop_dask.reporting.panels import Section, Table
from radcop_dask.verification.scores import RAW
from radcop_dask.verification.validation import Validation, pooled_scores

_DEFAULT_WITHOUT_GAUGES = "maximum-theta"


def choice_section(evidence: Evidence) -> Section:
    """Say what each estimator of the conditional method is for, and which one was used."""
    rows = [
        [
            "totals, water balance",
            "mean, the default",
            "It has the least error at each step. It is smoother than rain: peaks are too low, and "
            "light rain is often too frequent.",
        ],
        [
            "flood models, extremes",
            MATCHED,
            "It has dry steps and heavy rain as often as the gauges do, and keeps their total. Its "
            "root mean square error (RMSE) is somewhat larger.",
        ],
        [
            "periods without gauges",
            f"mean or matched, with {METHOD} set to {CONDITIONAL}",
            f"The default there, {_DEFAULT_WITHOUT_GAUGES}, is often worse than the raw radar.",
        ],
    ]
    used = f"the {evidence.method} method"
    if evidence.settings[METHOD.name] == CONDITIONAL:
        used = f"the estimator {evidence.settings[ESTIMATOR.name]}"
    text = (
        f"The conditional method can give two kinds of field, and the option {ESTIMATOR} chooses "
        "between them. "
    )
    text += f"This correction was made with {used}. {better_without_gauges(evidence.validation)}"
    table = Table(["purpose", "estimator", "why"], rows, text_columns=(0, 1, 2))
    return Section("Which to take for what", text.strip(), tables=[table])


def better_without_gauges(validation: Validation) -> str:
    """Recommend the conditional method for periods without gauges, if it beats the default."""
    rmse = pooled_scores(validation)["rmse"]
    own, default = rmse.reindex([CONDITIONAL_WITHOUT_GAUGES, _DEFAULT_WITHOUT_GAUGES])
    if not own < default:
        return ""
    raw = (
        "The raw radar's RMSE is"
        if own < rmse[RAW]
        else "Neither beats the raw radar, whose RMSE is"
    )
    return (
        f"For periods without gauges, the conditional method is the better choice: on the radar "
        f"alone, its RMSE is {own:.3g} mm per step, against {default:.3g} for "
        f"{_DEFAULT_WITHOUT_GAUGES}. {raw} {rmse[RAW]:.3g}. Set {METHOD} to {CONDITIONAL}."
    )
