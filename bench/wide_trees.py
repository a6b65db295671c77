"""DFA on wide junction trees: first fits of large fields, and a random graph beside IPS1."""

from bench import baselines, peers
from bench.pages import Row
from bench.sections import GIB, Bench, figures, goal

# The goals of a first fit, in seconds and GiB.
FIELDS = {"field-300-1": (18, None), "field-300-1.5": (18, None)}
MILLION = {"field-1000-1": (360, 6)}
RANDOM = "random-2000-0.001"


def section(bench: Bench, million: bool = False) -> list[Row]:
    """With `million`, also a field of a million variables, which adds four minutes a Python."""
    rows = []
    for name, (seconds, memory) in (FIELDS | MILLION if million else FIELDS).items():
        fits, what = bench.each("first", bench.saved(name), "dfa"), f"First fit of {name} by `dfa`"
        rows.append(goal(f"{what} (s)", (each["elapsed"] for each in fits), most=seconds))
        peaks = [each["peak"] / GIB for each in fits]
        if memory is None:
            rows.append({"Measure": f"{what} (GiB)", "Result": figures(peaks), "Goal": None})
        else:
            rows.append(goal(f"{what} (GiB)", peaks, most=memory))

    ips = peers.dense(RANDOM, baselines.covariance_ips)
    ratios = (ips / each["warm"] for each in bench.each("fit", bench.saved(RANDOM), "dfa"))
    return [*rows, goal(f"IPS1 over `dfa`, {RANDOM}", ratios, least=15)]
