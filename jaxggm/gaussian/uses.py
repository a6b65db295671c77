"""What each use of a fit does about each part of its recipe.

A part that a use does not list is refused, so a new part is never dropped in silence.
"""

from typing import NamedTuple

from jaxggm.errors import InputError
from jaxggm.report.messages import warn

OPTIMISM = (
    "The graph was found by a search, and is held fixed. If the search saw these rows the "
    "intervals are optimistic: even pure noise gets edges that exclude zero."
)


class Use(NamedTuple):
    """The parts that a use `obeys`, those that it `warns` of, and its advice where it `refuses`.

    A warning may hold `{part}`, the part in words, and `{use}`, the name of the use.
    """

    obeys: tuple[str, ...]
    warns: dict[str, str]
    refuses: dict[str, str]


_ROWS = ("no mean", "ml", "pairwise", "frequencies", "survey", "correlation")
_ESTIMATES = ("search", "ridge", "penalty")
_SCREEN = {
    "screen": "{use} holds fixed {part}, so the result is optimistic if that one saw these rows; "
    "select repeats a search that is given as its start"
}
_RESAMPLING = Use((*_ROWS, *_ESTIMATES, "ties"), _SCREEN, {})
_NO_MEAN = (
    "the fit was made from a matrix, so {use} takes every mean for 0; unless the data are "
    "centred, give the means with fit_covariance(..., mean=)"
)
_LATENT = (
    "such a fit describes ranks or latent variables, and not the values themselves; for those, "
    'fit its graph with correlation="pearson"'
)
_PREDICTION = Use(
    ("ml", "pairwise", "frequencies", "survey", *_ESTIMATES, "screen", "ties"),
    {"no mean": _NO_MEAN},
    {"correlation": _LATENT},
)
_DROPPED = "{use} takes only the complete rows, though the fit was made with {part}"
_NO_LIKELIHOOD = "it needs the Gaussian likelihood of a simple random sample; use bootstrap"
_UNTIED = "it gives each edge a parameter of its own; for that model, pass the fit's edges"

USES = {
    "bootstrap": _RESAMPLING,
    'kind="parametric"': Use(
        ("no mean", "ml", "pairwise", "frequencies", "survey", *_ESTIMATES, "ties"),
        _SCREEN,
        {"correlation": 'it draws Gaussian values, and not ratings; use kind="nonparametric"'},
    ),
    "stability": _RESAMPLING,
    "compare_groups": Use((*_ROWS, *_ESTIMATES), _SCREEN, {"ties": _UNTIED}),
    "posterior": Use(
        ("no mean", "frequencies", "screen"),
        {
            "ml": _DROPPED,
            "pairwise": _DROPPED,
            "search": f"{OPTIMISM} Use bootstrap(..., reselect=True).",
            "ridge": "{use} leaves out the fit's {part}; the prior does that work, by prior_scale",
            "penalty": "{use} leaves out {part}, so its intervals are not those of that estimate",
        },
        {"survey": _NO_LIKELIHOOD, "correlation": _NO_LIKELIHOOD, "ties": _UNTIED},
    ),
    "score": _PREDICTION,
    "impute": _PREDICTION,
    "calibrate": Use((*_PREDICTION.obeys, "no mean"), {}, _PREDICTION.refuses),
    "sample": Use(
        (*_PREDICTION.obeys, "no mean"),
        {"correlation": "under {part}, {use} draws standard normal values, and not ratings"},
        {},
    ),
    "tests": Use(
        ("no mean", "ml", "frequencies", "survey", "search", "screen", "ties"),
        {
            "ridge": "these {use} take the covariance with its ridge for that of the data",
            "penalty": "a penalised fit has no {use} or p-values, so they are NaN; use lasso(..., "
            "refit=True) for the maximum-likelihood fit of its graph, or bootstrap",
            "pairwise": "these {use} count incomplete rows in full, so they overstate the "
            'evidence; fit with missing="ml" for valid ones',
            "correlation": "normal theory does not hold under {part}, so the {use} and p-values "
            "are NaN; use bootstrap",
        },
        {},
    ),
}


def check_use(use: str, parts: dict[str, str], name: str | None = None) -> None:
    """Refuse, or warn of, each of a recipe's `parts` that `use` does not obey."""
    rules, name = USES[use], name or use
    for part, words in parts.items():
        if part not in rules.obeys and part not in rules.warns:
            advice = f": {rules.refuses[part]}" if part in rules.refuses else ""
            raise InputError(f"{name} cannot be had for a fit with {words}{advice}")
    for part, words in parts.items():
        if part in rules.warns:
            warn(rules.warns[part].format(part=words, use=name))
