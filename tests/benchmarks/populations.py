"""Random effects against published answers, in simulation, and beside nlmixr2.

    python -m tests.benchmarks.populations [--replicates N] [--rscript PATH] [STUDY ...]

`cases` and `speed` read `../shared/data/populations`. `speed` needs an Rscript that has nlmixr2.
No fit of ours is given a start.
"""

import argparse
import json
import os
import shutil
import subprocess
import time
import tracemalloc
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import odeformula as odf
from tests.references import oral

FOLDER = Path(__file__).parents[3] / "shared" / "data" / "populations"
ORAL = """d(gut) = -ka*gut; d(A) = ka*gut - cl/v*A; DV = A/v
log(ka) ~ 1 + (1 | ID); log(cl) ~ 1 + (1 | ID); log(v) ~ 1 + (1 | ID)"""
TYPICAL, SPREAD = np.log([1.5, 3.0, 30.0]), np.array([0.4, 0.3, 0.2])
TIMES = np.array([0.25, 0.5, 1, 2, 4, 8, 12, 24])
TIMED = {"theophylline": "oral", "bolus_1cpt, one dose": "bolus", "oral_2cpt, one dose": "two"}


def read_cases():
    return {case["name"]: case for case in json.loads((FOLDER / "cases.json").read_text())}


def model_of(case):
    data = pd.read_csv(FOLDER / case["file"])
    data = data.query(case["rows"]) if case["rows"] else data
    return odf.ode(case["formula"], data, **case["options"])


def gaps(fit, answer):
    """Of −2 log L; and the largest of an estimate, in standard errors, and of those, relatively."""
    errors = pd.Series(answer.get("bse") or answer["sandwich"])
    return {
        "-2 log L": -2 * fit.llf - answer["minus2llf"],
        "estimate": ((fit.params - pd.Series(answer["params"])) / errors).abs().max(skipna=False),
        "std err": (fit.bse / errors - 1).abs().max(skipna=False),
    }


def cases(_):
    rows = {}
    for name, case in read_cases().items():
        model = model_of(case)
        fit = model.fit(cov_type="sandwich" if "sandwich" in case["focei"] else None)
        rows[name] = {"nobs": fit.nobs - case["nobs"], **gaps(fit, case["focei"])}
        if "exact" in case:
            rows[name]["9 nodes"] = gaps(model.fit(nodes=9), case["exact"])["-2 log L"]
    return pd.DataFrame(rows).T


def study(random, subjects, samples, noise="proportional"):
    """One oral dose, from the closed form with 15% noise. A subject with three
    samples has one early, one near the peak and one late."""
    ka, cl, v = np.exp(random.normal(TYPICAL, SPREAD, (subjects, 3))).T[..., None]
    t = np.tile(TIMES, (subjects, 1))
    if samples == 3:
        t = np.column_stack([random.choice(part, subjects) for part in np.split(TIMES, [3, 6])])
    curve = oral(t, 100, ka, v, cl / v)
    errors = 0.15 * random.normal(size=t.shape)
    values = curve * (1 + errors if noise == "proportional" else np.exp(errors))
    table = {"TIME": np.pad(t, ((0, 0), (1, 0))), "DV": np.pad(values, ((0, 0), (1, 0)))}
    table |= {"ID": np.indices(table["DV"].shape)[0], "AMT": 100.0 * (table["TIME"] == 0)}
    return pd.DataFrame({name: column.ravel() for name, column in table.items()})


def coverage(options, subjects, samples, noise="proportional", nodes=1):
    rows = []
    for i in range(options.replicates):
        data = study(np.random.default_rng([15, i]), subjects, samples, noise)
        fit = odf.ode(ORAL, data, events=True, noise=noise).fit(nodes=nodes)
        ends = fit.conf_int()
        covered = (ends[0] <= TYPICAL) & (ends[1] >= TYPICAL) & fit.converged
        rows.append({**covered, "converged": fit.converged})
    return 100 * pd.DataFrame(rows).mean()


def seconds(work):
    started = time.process_time()
    work()
    return time.process_time() - started


def growth(_):
    costs = []
    for subjects in (20, 200, 2000):  # the first only warms up
        data = study(np.random.default_rng(0), subjects, 8)
        fit = odf.ode(ORAL, data, events=True, noise="proportional").fit
        taken = seconds(fit)
        tracemalloc.start()
        fit()
        costs.append((taken, tracemalloc.get_traced_memory()[1]))
        tracemalloc.stop()
    return pd.Series(np.divide(costs[2], costs[1]), ["time", "memory"])


def speed(options):
    """CPU seconds of a second run, so that neither side's compiling counts."""
    rscript, rows = shutil.which(options.rscript), {}
    if (
        not rscript
        or subprocess.run([rscript, "-e", "library(nlmixr2)"], capture_output=True).returncode
    ):
        return "skipped: no Rscript with nlmixr2 was found; name one with --rscript"
    for name, kind in TIMED.items():
        case = read_cases()[name]
        fit = model_of(case).fit()
        ours = seconds(lambda case=case: model_of(case).fit())
        command = [rscript, Path(__file__).with_name("nlmixr2.R"), kind, FOLDER / case["file"]]
        path = {"PATH": os.pathsep.join([str(Path(rscript).parent), os.environ["PATH"]])}
        ended = subprocess.run(
            command, capture_output=True, text=True, env=os.environ | path, check=True
        )
        theirs, value = map(float, ended.stdout.split()[-2:])
        rows[name] = {
            "ours": ours,
            "nlmixr2": theirs,
            "ratio": theirs / ours,
            "their -2 log L less ours": value + 2 * fit.llf,
        }
    return pd.DataFrame(rows).T


STUDIES = {
    "cases": cases,
    "rich": partial(coverage, subjects=40, samples=8),
    "sparse": partial(coverage, subjects=100, samples=3),
    "sparse-lognormal": partial(coverage, subjects=100, samples=3, noise="lognormal"),
    "sparse-nodes": partial(coverage, subjects=100, samples=3, nodes=3),
    "growth": growth,
    "speed": speed,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("studies", nargs="*", default=list(STUDIES))
    parser.add_argument("--replicates", type=int, default=500)
    parser.add_argument("--rscript", default="Rscript")
    options = parser.parse_args()
    warnings.simplefilter("ignore", odf.OdeformulaWarning)
    for name in options.studies:
        absent = name in ("cases", "speed") and not FOLDER.is_dir()
        found = "skipped: the reference data is absent" if absent else STUDIES[name](options)
        print(
            name,
            found if isinstance(found, str) else found.round(3).to_string(),
            "",
            sep="\n",
            flush=True,
        )


if __name__ == "__main__":
    main()
