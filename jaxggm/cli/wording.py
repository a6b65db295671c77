"""The library's advice, reworded for the command line."""

import re

_KEYWORD = re.compile(
    r"""(?<![\w'])(ridge|tol|max_iter|method|missing|kind|resamples|triangulation|penalty|criterion|gamma|direction|correlation)="""
    r"""["']?([\w+-]+(?:\.[\w+-]+)?)["']?"""
)
_REPLACING = re.compile(r"use data\.replace\(\[(.*?)\], numpy\.nan\)")
_CALLS = {
    "--max_iter": "--max-iter",
    " max_iter": " --max-iter",
    "fit_covariance(covariance, n, graph)": "jaxggm fit --covariance N",
    "Name them (use a DataFrame, or `nodes`)": "Add a header",
    "leave it out of data": "leave it out with --exclude",
    "lasso(data, refit=True)": "jaxggm lasso --refit",
    "lasso(..., refit=True)": "jaxggm lasso --refit",
    "with within": "with --within",
    "bootstrap(..., reselect=True)": "jaxggm bootstrap --reselect",
    "reselect=True": "--reselect",
    "refit=True": "--refit",
    "as survey_weights": "with --survey-weights",
    "survey_weights": "--survey-weights",
}


def as_flags(text: str) -> str:
    """The text with arguments spelled as flags, and calls as commands."""
    text = _KEYWORD.sub(lambda match: f"--{match[1]} {match[2]}", text)
    text = _REPLACING.sub(lambda match: f"say --na {match[1].replace(' ', '')}", text)
    for python, shell in _CALLS.items():
        text = text.replace(python, shell)
    return text
