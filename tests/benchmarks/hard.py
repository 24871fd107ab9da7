"""Whether `fit("ml")` reaches the best known optima of real problems, and how long it takes.

    python -m tests.benchmarks.hard [--starts N] [--from-best] [--severe] [--jobs N] [--seed N]
                                    [NAME ...]

The cases are those of `../shared/data/hard`; by default, all that are not marked severe. A time is
that of one whole call from the formula and its table, in U: one lmfit fit of the 201
FitzHugh-Nagumo rows. The median and the greatest U are over the cases with a known optimum.
"""

import argparse
import json
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

import odeformula as odf
from tests.benchmarks import contenders as c

FOLDER = Path(__file__).parents[3] / "shared" / "data" / "hard"
REACH = 0.1  # of log-likelihood, as the collection defines success
# These references count a cell at t0 that equals the model's known 0 as a measurement, and we do
# not. Moved by a hair, it counts for us too, and the likelihoods compare.
COUNTS_ZEROS = ("sneyd", "fujita")
FORMATS = {
    "llf": "{:.3f}", "best known": "{:.3f}", "starts at best": "{:.0f}",
    "U": "{:.1f}", "summary / fit": "{:.2f}",
}  # fmt: skip
clock = time.perf_counter


def cases():
    """Each case by name: its `formula`, `options`, best known `llf` and the estimates `best`."""
    return {case["name"]: case for case in json.loads((FOLDER / "cases.json").read_text())}


def arguments(case):
    """All that `odf.ode` takes, with the tables read."""
    files = {"data": case["file"], "doses": case.get("doses")}
    tables = {role: pd.read_csv(FOLDER / file) for role, file in files.items() if file}
    if case["name"] in COUNTS_ZEROS:
        data = tables["data"]
        data[data.filter(regex="^y_").columns] += 1e-12
    return {"formula": case["formula"], **tables, **case["options"]}


def load(name):
    """The model of a case, and its entry in `cases.json`."""
    case = cases()[name]
    return odf.ode(**arguments(case)), case


def default_names(severe, from_best):
    if from_best and not severe:
        return [name for name, case in cases().items() if case["best"]]
    return [name for name, case in cases().items() if case["severe"] == severe]


def trial(case, unit, from_best=False, **options):
    """A row of the table. `unit` is U in seconds, and `options` go to `fit`."""
    given, best = arguments(case), np.nan if case["llf"] is None else case["llf"]
    row = dict.fromkeys(["case", "llf", "best known", "reached", "status", *FORMATS], np.nan)
    row |= {"case": case["name"], "best known": best}
    if from_best:
        options["start"] = case["best"]
    started = clock()
    try:
        fit = odf.ode(**given).fit("ml", **options)
    except odf.OdeformulaError as error:
        row |= {"status": type(error).__name__, "U": (clock() - started) / unit}
        print(f"{case['name']}: {error}", file=sys.stderr)
    else:
        fitted = clock()
        str(fit.summary())
        row |= {
            "summary / fit": (clock() - fitted) / (fitted - started),
            "llf": fit.llf,
            "status": fit.status,
            "starts at best": fit.optima["starts"].iloc[0],
            "U": (fitted - started) / unit,
        }
    if not np.isnan(best):
        row["reached"] = bool(row["llf"] >= best - REACH)
    return row


def shown(row):
    def cell(column, value):
        if column == "reached" and not pd.isna(value):
            return "yes" if value else "NO"
        return "" if pd.isna(value) else FORMATS.get(column, "{}").format(value)

    return {column: cell(column, value) for column, value in row.items()}


def report(rows):
    text = pd.DataFrame(map(shown, rows)).to_string(index=False)
    known = pd.DataFrame(rows).dropna(subset="best known")
    if known.empty:
        return text
    slowest = known.loc[known["U"].idxmax()]
    return (
        f"{text}\n\nReached {known['reached'].sum()} of {len(known)}. "
        f"Median {known['U'].median():.1f} U, greatest {slowest['U']:.1f} U ({slowest['case']})."
    )


def warm():
    """Load the compiled solver and whatever a summary imports, so that no case pays for them."""
    str(odf.ode(c.LOGISTIC, c.logistic_table(0)).fit("ml").summary())


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="NAME", help="only these cases")
    parser.add_argument("--starts", type=int, metavar="N", help="in place of the default budget")
    parser.add_argument("--from-best", action="store_true", help="start at each known optimum")
    parser.add_argument("--severe", action="store_true", help="only the severe cases")
    parser.add_argument("--jobs", type=int, metavar="N", help="workers for each fit's starts")
    parser.add_argument("--seed", type=int, metavar="N")
    flags = parser.parse_args(argv)
    if not FOLDER.is_dir():
        sys.exit("The reference data (../shared/data/hard) is absent, so there is nothing to fit.")
    known = cases()
    if unknown := [name for name in flags.names if name not in known]:
        parser.error(f"no case is called {unknown[0]}; choose from {', '.join(known)}")
    given = {"starts": flags.starts, "n_jobs": flags.jobs, "seed": flags.seed}
    options = {name: value for name, value in given.items() if value is not None}

    warm()
    unit, rows = c.unit_seconds(), []
    print(f"U is {1e3 * unit:.0f} ms.", flush=True)
    for name in flags.names or default_names(flags.severe, flags.from_best):
        rows.append(trial(known[name], unit, flags.from_best, **options))
        cells = (f"{column} {cell}" for column, cell in shown(rows[-1]).items() if cell)
        print(", ".join(cells), flush=True)
    print(f"\n{report(rows)}")


if __name__ == "__main__":
    main()
