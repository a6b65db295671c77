"""The commands and their flags. Nothing heavy is imported, so that help comes at once."""

import argparse
import codecs
import math
import re
import sys
from collections.abc import Callable, Sequence
from typing import Any

METHODS = (
    "auto",
    "dfa",
    "newton",
    "dense",
    "ips-covariance",
    "ips-concentration",
    "localized",
    "complement",
)
_SEPARATORS = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "space": " "}
_MISSING = {
    "drop": "leave out rows with gaps",
    "ml": "maximise the likelihood of all that is observed",
    "pairwise": "use each pair's complete rows",
    "raise": "stop at a gap",
}
_DIRECTIONS = ("both", "forward", "backward")
_MARKS = {"point": ".", "comma": ",", ".": ".", ",": ","}

_DATA = (
    "a row for each observation: delimited text, .xlsx, .npy, or an SPSS, Stata, R, Parquet or "
    "Feather file; - is standard input"
)
_LINES = "a file with one {} a line, or a formula such as 'a:b:c + c:d'"
_GRAPH = _LINES.format("edge or clique") + "; or an adjacency matrix, GraphML or Matrix Market"


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        from importlib.metadata import version

        print(f"jaxggm {version('jaxggm')}")
        parser.exit()


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """Parse the arguments. As argparse does, exit after help or a usage error."""
    parser = argparse.ArgumentParser(
        prog="jaxggm",
        description="Exact maximum-likelihood fits of graphical models with a known graph.",
        epilog="Exit code: 0; 1 when there is no estimate or no convergence; 2 for bad input.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for build in _fit, _bootstrap, _select, _lasso, _impute, _table, _rake, _inspect:
        name, text = build.__name__.lstrip("_"), build.__doc__
        own = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        if name == "inspect":
            build(own)
        else:
            own.add_argument("data", metavar="DATA", help=_DATA)
            build(own)
            _add_reading(own)
    words = list(sys.argv[1:] if argv is None else argv)
    # argparse takes -99,-98 for a flag, unless it is joined to its own.
    for k in reversed(range(len(words) - 1)):
        if words[k] == "--na" and not re.match("--[a-z]", words[k + 1]):
            words[k : k + 2] = [f"--na={words[k + 1]}"]
    args = parser.parse_args(words)
    for command, flag, name in (("bootstrap", "reselect", "GRAPH"), ("table", "select", "MARGINS")):
        if args.command == command and args.graph is None and not getattr(args, flag):
            commands.choices[command].error(f"{name} is required, unless --{flag} is given")
    return args


def _fit(parser: argparse.ArgumentParser) -> None:
    """Fit a Gaussian graphical model."""
    add = parser.add_argument
    add("graph", metavar="GRAPH", help=_GRAPH)
    _add_covariance(parser)
    _add_rows(parser)
    add("--standard-errors", action="store_true", help="add std_error, z and p_value to each edge")
    _add_fitting(parser)
    _add_limits(parser)
    _add_output(parser, "the edge table", "the network")


def _bootstrap(parser: argparse.ArgumentParser) -> None:
    """Give intervals for the partial correlations, by resampling."""
    add = parser.add_argument
    _add_optional_graph(
        parser, "GRAPH", f"{_GRAPH}. With --reselect: optional, and as select's --start"
    )
    add("--resamples", metavar="B", type=_COUNT, default=1000, help="default: 1000")
    add("--seed", metavar="S", type=_WHOLE, default=0, help="default: 0")
    _add_choice(parser, "--kind", "nonparametric", "parametric", "jackknife", "case-drop")
    add(
        "--level",
        type=_number(float, lambda value: 0 < value < 1, "a number between 0 and 1"),
        default=0.95,
        help="the coverage of the intervals (default: 0.95)",
    )
    _add_rows(parser)
    _add_fitting(parser)
    _add_limits(parser, iterations=False)
    search = parser.add_argument_group("searching for the graph")
    text = "search for the graph, and again in every resample"
    search.add_argument("--reselect", action="store_true", help=text)
    text = "a stepwise search (the default), or the lasso, of all pairs of the variables"
    search.add_argument("--search", choices=("select", "lasso"), help=text)
    _add_criterion(search, None)
    _add_choice(search, "--direction", *_DIRECTIONS)
    _add_penalty(search)
    _add_columns(search)
    _add_output(parser, "the intervals", "the intervals")


def _select(parser: argparse.ArgumentParser) -> None:
    """Search for a graph, one edge at a time."""
    _add_criterion(parser, "bic")
    _add_choice(parser, "--direction", *_DIRECTIONS)
    _add_covariance(parser)
    _add_rows(parser)
    text = "the variables and the first edges; or lasso, to start from the lasso's graph"
    parser.add_argument("--start", dest="graph", metavar="GRAPH", help=text)
    _add_columns(parser)
    _add_output(parser, "the edge table", "the network")


def _lasso(parser: argparse.ArgumentParser) -> None:
    """Find a graph by the graphical lasso."""
    add = parser.add_argument
    _add_penalty(parser)
    add("--within", dest="graph", metavar="GRAPH", help="the variables, and the edges allowed")
    _add_criterion(parser, "ebic")
    _add_covariance(parser)
    _add_rows(parser)
    _add_columns(parser)
    _add_limits(parser, iterations=False)
    _add_output(parser, "the edge table", "the network")


def _impute(parser: argparse.ArgumentParser) -> None:
    """Fill the gaps in the data with their conditional means under a fitted model."""
    add = parser.add_argument
    add("graph", metavar="GRAPH", help=_GRAPH)
    text = "add a column NAME_sd for each variable, which is 0 where a value was observed"
    add("--standard-deviations", action="store_true", help=text)
    _add_rows(parser, ("ml", "drop", "pairwise"))
    _add_fitting(parser)
    _add_limits(parser)
    _add_output(parser, "the filled data, which are printed otherwise,", None)


def _table(parser: argparse.ArgumentParser) -> None:
    """Fit a hierarchical log-linear model to categorical data."""
    add = parser.add_argument
    text = f"{_LINES.format('margin')}. With --select: optional, and the first model"
    _add_optional_graph(parser, "MARGINS", text)
    add("--counts", metavar="COLUMN", help="the rows are cells, and this column holds their counts")
    add("--marginal", metavar="A,B", help="give the fitted counts of these variables")
    text = "a table to scale, with a row for each cell; its zeros and absent cells stay zero"
    add("--start", metavar="FILE", help=text)
    text = "stop at a missing value (the default), or drop its row"
    _add_choice(parser, "--missing", "raise", "drop", text=text)
    _add_limits(parser)
    search = parser.add_argument_group("searching for the margins")
    search.add_argument("--select", action="store_true", help="search, one step at a time")
    search.add_argument("--criterion", choices=("aic", "bic"), default="bic", help="default: bic")
    _add_choice(search, "--direction", *_DIRECTIONS)
    _add_columns(search, "all")
    _add_output(parser, "the fitted counts (of --marginal, or of the whole table)", None)


def _rake(parser: argparse.ArgumentParser) -> None:
    """Weight the rows of a sample so that its margins meet known totals."""
    add = parser.add_argument
    text = "a file of totals: a margin's cells, a cross-table, or columns variable, level, total"
    add("targets", metavar="TARGETS", nargs="+", help=text)
    add("--weights", metavar="COLUMN", help="the column of the weights to start from")
    text = "keep each weight within these multiples of the mean weight, such as 0.3,3"
    add("--bounds", metavar="LOW,HIGH", type=lambda pair: pair.split(","), help=text)
    text = "stop at a missing value (the default), or give its row no weight"
    _add_choice(parser, "--missing", "raise", "drop", text=text)
    _add_limits(parser, iterations=False)
    _add_output(parser, "the data with their weights, which are printed otherwise,", None)


def _inspect(parser: argparse.ArgumentParser) -> None:
    """Show a graph's junction tree, and the method and memory that a fit would take."""
    parser.add_argument("graph", metavar="GRAPH", help=_GRAPH)
    orders = "mcs-m", "min-degree", "min-fill", "nested-dissection"
    _add_choice(parser, "--triangulation", "auto", *orders)
    text = "also show each device's memory and what they exchange, were a fit split over N"
    parser.add_argument("--devices", metavar="N", type=_COUNT, help=text)
    _add_method(parser)
    _add_encoding(parser)
    _add_output(parser, None, "the junction tree")


def _add_optional_graph(parser: argparse.ArgumentParser, name: str, text: str) -> None:
    # With nargs="?", argparse would give the graph up as absent at the first flag after DATA.
    parser.add_argument("graph", metavar=name, help=text).required = False


def _add_covariance(parser: argparse.ArgumentParser) -> None:
    text = "DATA is a covariance or correlation matrix, of N observations"
    parser.add_argument("--covariance", metavar="N", type=_POSITIVE, help=text)


def _add_rows(parser: argparse.ArgumentParser, choices: Sequence[str] = tuple(_MISSING)) -> None:
    either = parser.add_mutually_exclusive_group().add_argument
    either("--weights", metavar="COLUMN", help="the column of each row's frequency")
    text = "the column that says how much of a population each row stands for, on any scale"
    either("--survey-weights", metavar="COLUMN", help=text)
    text = "the last two suit ratings (default: pearson)"
    _add_choice(parser, "--correlation", "pearson", "spearman", "polychoric", text=text)
    text = "; ".join(f"{choice}: {_MISSING[choice]}" for choice in choices)
    _add_choice(parser, "--missing", *choices, text=f"{text} (default: {choices[0]})")


def _add_fitting(parser: argparse.ArgumentParser) -> None:
    text = "multiply the variances by 1 + R"
    parser.add_argument("--ridge", metavar="R", type=_NOT_NEGATIVE, default=0.0, help=text)
    _add_method(parser)


def _add_penalty(group: Any) -> None:
    text = "on the scale of correlations (default: the best along a path, by --criterion)"
    group.add_argument("--penalty", metavar="L", type=_NOT_NEGATIVE, help=text)
    group.add_argument("--refit", action="store_true", help="fit each graph by maximum likelihood")


def _add_criterion(group: Any, default: str | None) -> None:
    add, text = group.add_argument, f"default: {default or 'bic for select, and ebic for lasso'}"
    add("--criterion", choices=("aic", "bic", "ebic"), default=default, help=text)
    add("--gamma", type=_NOT_NEGATIVE, default=0.5, help="the parameter of ebic (default: 0.5)")


def _add_choice(group: Any, flag: str, *words: str, text: str = "default: %(default)s") -> None:
    """A flag that takes one of some words, and by default the first."""
    group.add_argument(flag, choices=words, default=words[0], help=text)


def _add_columns(group: Any, default: str = "all of numbers") -> None:
    either = group.add_mutually_exclusive_group().add_argument
    either("--columns", metavar="A,B", help=f"search over these columns (default: {default})")
    either("--exclude", metavar="A,B", help="leave these columns out")


def _add_method(parser: argparse.ArgumentParser) -> None:
    text = f"{METHODS[0]} (the default), {', '.join(METHODS[1:])}"
    parser.add_argument("--method", metavar="M", choices=METHODS, default="auto", help=text)


def _add_limits(parser: argparse.ArgumentParser, iterations: bool = True) -> None:
    add = parser.add_argument
    add("--tol", type=_POSITIVE, default=1e-8, help="the largest residual allowed (default: 1e-8)")
    if iterations:
        add("--max-iter", metavar="K", type=_COUNT, help="stop after K iterations")


def _add_output(parser: argparse.ArgumentParser, table: str | None, picture: str | None) -> None:
    add = parser.add_argument_group("output").add_argument
    parser.set_defaults(out=None, plot=None)
    add("--json", action="store_true", help="print one JSON object")
    if table:
        add("--out", metavar="FILE", help=f"write {table} as CSV")
    if picture:
        add("--plot", metavar="FILE", help=f"draw {picture} as .png, .svg or .pdf")
    add("--no-cache", action="store_true", help="keep no compiled program on disk")


def _add_encoding(group: Any) -> None:
    text = "of files that are not Unicode, such as cp1252 or shift-jis"
    group.add_argument("--encoding", metavar="NAME", type=_encoding, help=text)


def _add_reading(parser: argparse.ArgumentParser) -> None:
    text = "Each of these but --na is found from the file unless it is given."
    group = parser.add_argument_group("reading DATA", text)
    add = group.add_argument
    _add_encoding(group)
    add(
        "--separator",
        metavar="SIGN",
        type=_separator,
        help="comma, semicolon, tab, space or any one character",
    )
    add("--decimal", metavar="{point,comma}", type=_decimal, help="the decimal mark")
    add("--header", action=argparse.BooleanOptionalAction, help="whether the columns have names")
    add("--skip", metavar="LINES", type=_WHOLE, default=0, help="ignore the first lines")
    add(
        "--sheet",
        metavar="NAME",
        help="the sheet of a workbook, table of an R file or file of a zip",
    )
    text = "what stands for a missing value, with commas between, such as -99,999,.a"
    add("--na", metavar="CODES", type=_codes, action="extend", default=[], help=text)


def _number(kind: type, allowed: Callable[[float], bool], wanted: str) -> Callable[[str], Any]:
    def convert(text: str) -> Any:
        try:
            value = kind(text)
            if math.isfinite(value) and allowed(value):
                return value
        except (ValueError, OverflowError):
            pass
        raise argparse.ArgumentTypeError(f"{text!r} is not {wanted}")

    return convert


_POSITIVE = _number(float, lambda value: value > 0, "a positive number")
_NOT_NEGATIVE = _number(float, lambda value: value >= 0, "a number from 0 up")
_COUNT = _number(int, lambda value: 0 < value < 2**31, "a whole number from 1 to 2^31 - 1")
_WHOLE = _number(int, lambda value: 0 <= value < 2**32, "a whole number from 0 to 2^32 - 1")


def _separator(text: str) -> str:
    sign = _SEPARATORS.get(text, text)
    if len(sign) != 1 or sign in '"\r\n':
        raise argparse.ArgumentTypeError("say comma, semicolon, tab, space or one character")
    return sign


def _codes(text: str) -> list[str]:
    codes = [code.strip() for code in text.split(",") if code.strip()]
    if any(re.fullmatch(r"-?[0-9.]+( +-?[0-9.]+)+", code) for code in codes):
        raise argparse.ArgumentTypeError("put commas between the codes")
    return codes


def _decimal(text: str) -> str:
    if text not in _MARKS:
        raise argparse.ArgumentTypeError("say point or comma")
    return _MARKS[text]


def _encoding(text: str) -> str:
    try:
        "a".encode(text)
    except (LookupError, UnicodeError):
        raise argparse.ArgumentTypeError(f"{text!r} is not a text encoding") from None
    return codecs.lookup(text).name
