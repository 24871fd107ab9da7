"""Our time over a peer's, in one run on the same simulated data, with the accuracy of each.

    python -m tests.benchmarks.speed [--scale 1] [PART ...]

A time is the median of whole calls, from the formula and a fresh table to estimates and standard
errors. The contenders take turns. An error is the root mean square relative error of the rates'
parameters. U is one lmfit fit of the 201 FitzHugh-Nagumo rows. `--scale` shrinks every size,
for a quick look.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import odeformula as odf
from tests.benchmarks import contenders as c

ROOT = Path(__file__).parents[2]
README_COMMAND = [
    "fit", "d(log X) ~ 1 + I(X)", "data/paramecium.csv",
    "--time", "day", "--where", "colony=A", "--initial", "X=2",
]  # fmt: skip
FITZHUGH_RATES = {name: c.FITZHUGH_TRUTH[name] for name in "Cab"}
LOGISTIC_RATES = {name: c.LOGISTIC_TRUTH[name] for name in "ab"}
CHAIN_MEGABYTES = 1000  # the target for the whole process
clock = time.perf_counter


def race(table, calls, repeats):
    """Each call's median seconds and its results. A first, untimed turn warms them all."""
    seconds, results = [[] for _ in calls], [[] for _ in calls]
    for seed in range(repeats + 1):
        data = table(seed)
        for call, times, found in zip(calls, seconds, results):
            started = clock()
            found.append(call(data))
            times.append(clock() - started)
    return [np.median(times[1:]) for times in seconds], results


def error(results, truth):
    shares = [np.asarray(params[name]) / truth[name] - 1 for params, _ in results for name in truth]
    return f"{np.sqrt(np.mean(np.square(shares))):.2%}"


def verdict(value, most):
    return f"{round(most, 3):g} {'met' if value <= most else 'MISSED'}"


def row(work, peer, seconds, most=None, errors=("", "")):
    ratio = seconds[0] / seconds[1]
    return {
        "work": work, "peer": peer,
        "ours, ms": f"{1e3 * seconds[0]:.1f}", "peer, ms": f"{1e3 * seconds[1]:.1f}",
        "ratio": f"{ratio:.3f}",
        "target": "" if most is None else verdict(ratio, most),
        "our error": errors[0], "peer's error": errors[1],
    }  # fmt: skip


def single(size):
    calls = [
        partial(c.ours, c.NERVE, method="bcls"),
        partial(c.ols, "R ~ V + I(V**3)"),
        c.pysindy_fitzhugh,
    ]
    (bcls, ols, sindy), results = race(c.fitzhugh_table, calls, size(200))
    errors = [error(results[i], FITZHUGH_RATES) for i in (0, 2)]
    yield row("BCLS, 201 rows", "smf.ols", (bcls, ols), 1, (errors[0], ""))
    yield row("BCLS, 201 rows", "PySINDy", (bcls, sindy), None, errors)


def likelihood(size):
    peers = [
        ("lmfit, U", c.lmfit_fitzhugh, 1 / 15),
        ("least_squares, numba rate", c.numba_fitzhugh, None),
        ("least_squares, CasADi", c.casadi_fitzhugh, None),
    ]
    calls = [partial(c.ours, c.NERVE, method="ml", sigma="pooled")]
    calls += [call for _, call, _ in peers]
    seconds, results = race(c.fitzhugh_table, calls, size(200))
    for i, (peer, _, most) in enumerate(peers, 1):
        gap = max(
            abs(params[name] - theirs[name]) / bse[name]
            for (params, bse), (theirs, _) in zip(results[0], results[i])
            for name in FITZHUGH_RATES
        )
        errors = [error(results[j], FITZHUGH_RATES) for j in (0, i)]
        times = seconds[0], seconds[i]
        yield row("ml, 201 rows", f"{peer} (within {gap:.0e} s.e.)", times, most, errors)


def hidden(size):
    seconds, results = race(c.fitzhugh_table, [c.ours_through_v, c.lmfit_fitzhugh], size(30))
    yield row("ml, 201 rows, V alone", "U", seconds, 1.5, (error(results[0], FITZHUGH_RATES), ""))


def chain(size):
    steps = max(size(100), 3)
    for name, sigma in (("given", c.CHAIN_SIGMA), ("estimated", None)):
        calls = [partial(c.ours_chain, sigma=sigma)]
        (seconds,), (results,) = race(partial(c.chain_table, steps=steps), calls, size(3))
        peak = peak_memory(f"c.ours_chain(c.chain_table(0, {steps}), {sigma})", CHAIN_MEGABYTES)
        work = f"ml, a chain of {steps} steps, σ {name}{peak}"
        errors = error(results, c.chain_truth(steps)), ""
        yield row(work, "U", (seconds, c.unit_seconds(size(15))), 100, errors)


def summaries(size):
    unit = c.unit_seconds(size(15))
    for name, formula, table, arguments in (
        ("logistic", c.LOGISTIC, c.logistic_table, {}),
        ("FitzHugh-Nagumo", c.NERVE, c.fitzhugh_table, {}),
        ("V alone", c.NERVE, lambda seed: c.fitzhugh_table(seed).drop(columns="R"), {}),
        ("30 pooled series", c.LOGISTIC, partial(c.logistic_table, series=30), {"groups": "well"}),
    ):
        turns = []
        for seed in range(size(15) + 1):
            data, started = table(seed), clock()
            fit = odf.ode(formula, data, **arguments).fit("ml")
            fitted = clock()
            str(fit.summary())
            turns.append((clock() - fitted, fitted - started + 0.3 * unit))
        yield row(f"summary() of ml, {name}", "the fit + 0.3 U", np.median(turns[1:], axis=0), 1)


def first_call(size):
    """In a new process whose imports are done, so that no cache of sympy's helps."""
    script = (
        "import sys, time, statsmodels.regression.linear_model\n"
        "from tests.benchmarks import contenders as c\n"
        "c.ours('d(X) = -k*X', c.logistic_table(0), sys.argv[1])\n"
        "for seed in (0, 1):\n"
        "    data, started = c.fitzhugh_table(seed), time.perf_counter()\n"
        "    c.ours(c.NERVE, data, sys.argv[1])\n"
        "    print(time.perf_counter() - started)"
    )
    for method in ("bcls", "ml"):
        runs = [np.array(python("-c", script, method).split(), float) for _ in range(size(3))]
        yield row(f"{method}, a new formula", "our next call", np.median(runs, axis=0))


def bootstrap(size):
    def ours(data):
        draws = odf.ode(c.LOGISTIC, data).fit("bcls").bootstrap(size(1000), seed=0)
        return draws.bse, draws.conf_int()

    seconds = race(c.logistic_table, [ours, partial(c.ols, "np.log(X) ~ t")], size(30))[0]
    yield row(f"bootstrap, {size(1000):,} replicates", "smf.ols", seconds, 25)


def long_table(size):
    rows = size(10**6)
    for name, formula, table, terms, truth in (
        ("one state", c.LOGISTIC, c.logistic_table, "np.log(X) ~ t", LOGISTIC_RATES),
        ("two states", c.NERVE, c.fitzhugh_table, "R ~ V + I(V**3)", FITZHUGH_RATES),
    ):
        peak = peak_memory(f"c.ours({formula!r}, c.{table.__name__}(0, {rows}), 'bcls')")
        calls = [partial(c.ours, formula, method="bcls"), partial(c.ols, terms)]
        seconds, results = race(partial(table, rows=rows), calls, size(7))
        errors = error(results[0], truth), ""
        yield row(f"BCLS, {rows:,} rows, {name}{peak}", "smf.ols", seconds, 5, errors)


def plates(size):
    for method, series, name, peer, most in (
        ("bcls", size(10_000), "curve_fit loop", c.closed_form, 0.04),
        ("ml", size(1000), "lmfit loop", c.lmfit_logistic, 1 / 8),
    ):
        calls = [partial(ours, method=method) for ours in (c.ours_each, c.ours_table)]
        calls.append(partial(c.loop, peer))
        seconds, results = race(partial(c.logistic_table, series=series), calls, size(3))
        for i, output in enumerate(("params and bse", "whole table")):
            errors = [error(results[j], LOGISTIC_RATES) for j in (i, 2)]
            work = f"fit_each, {method}, {series:,} curves, {output}"
            yield row(work, name, (seconds[i], seconds[2]), most, errors)


def growth(size):
    def rows(method, count, seed):
        return partial(c.ours, c.NERVE, c.fitzhugh_table(seed, max(count, 50)), method)

    def pooled(count, seed):
        data = c.logistic_table(seed, series=count)
        return partial(c.ours, c.LOGISTIC, data, "ml", groups="well")

    def each(method, count, seed):
        return partial(c.ours_table, c.logistic_table(seed, series=count), method)

    def replicates(count, seed):
        fit = odf.ode(c.LOGISTIC, c.logistic_table(seed)).fit("bcls")
        return lambda: fit.bootstrap(count, seed=0).bse

    for work, job, count in (
        ("rows, BCLS", partial(rows, "bcls"), size(100_000)),
        ("rows, ml", partial(rows, "ml"), size(5000)),
        ("series, pooled ml", pooled, size(200)),
        ("series, fit_each BCLS", partial(each, "bcls"), size(10_000)),
        ("series, fit_each ml", partial(each, "ml"), size(500)),
        ("replicates, bootstrap", replicates, size(5000)),
    ):

        def jobs(seed, job=job, count=count):
            return job(10 * count, seed), job(count, seed)

        seconds = race(jobs, [lambda pair: pair[0](), lambda pair: pair[1]()], size(5))[0]
        large, small = map(peak_bytes, jobs(0))
        work = f"{10 * count:,} {work} (memory ×{large / small:.1f})"
        yield row(work, "a tenth of them", seconds, 13)


def cold(size):
    commands = [
        ["-m", "odeformula", *README_COMMAND],
        ["-m", "odeformula", "--help"],
        ["-c", "import statsmodels.api"],
    ]
    calls = [lambda _, command=command: python(*command) for command in commands]
    fit, usage, peer, first = race(int, [*calls, lambda _: uncached(*commands[0])], size(7))[0]
    yield row("the README's command", "import statsmodels.api", (fit, peer), 2)
    yield row("the same, first after installing", "import statsmodels.api", (first, peer), 8)
    yield row("--help", "import statsmodels.api", (usage, peer), 0.1)


def uncached(*arguments):
    """A run that finds nothing compiled by numba."""
    with tempfile.TemporaryDirectory() as empty:
        return python(*arguments, NUMBA_CACHE_DIR=empty)


def peak_memory(statement, most=None):
    """The peak of a new process that runs `statement`, for a row's name. Only Linux tells it."""
    if sys.platform != "linux":
        return ""
    script = (
        f"from tests.benchmarks import contenders as c\n{statement}\n"
        "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    )
    megabytes = int(python("-c", script)) / 1024
    return f", {megabytes:.0f} MB" + (f" (target {verdict(megabytes, most)})" if most else "")


def peak_bytes(call):
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def python(*arguments, **variables):
    """A checkout has no compiled files until it has run once, where an install has."""
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": ""} | variables
    return subprocess.check_output([sys.executable, *arguments], cwd=ROOT, env=environment).decode()


PARTS = {
    part.__name__: part
    for part in (
        single, likelihood, hidden, chain, summaries, first_call,
        bootstrap, long_table, plates, growth, cold,
    )
}  # fmt: skip


def run(parts, scale):
    def size(full):
        return max(round(full * scale), 40 if full > 200 else 1)

    return pd.DataFrame([line for part in parts for line in PARTS[part](size)])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(PARTS)}; all by default")
    parser.add_argument("--scale", type=float, default=1.0)
    flags = parser.parse_args()
    print(run(flags.parts or PARTS, flags.scale).to_string(index=False))


if __name__ == "__main__":
    main()
