"""Rebuild Tables 1 to 4 and Figures 1 to 4 of Holte (2016), arXiv:1601.04736.

    python -m tests.benchmarks.paper --jobs 2

It writes `tables.md`, four pictures and each study's full table as CSV. `--resume` keeps the
studies that an earlier run finished, and `--vignette` replaces the tables and pictures of
`vignettes/paper.md`. It uses only the public interface.
"""

import argparse
import os
import re
import shutil
import time
from contextlib import contextmanager
from pathlib import Path

import pandas as pd
from joblib.externals.loky import get_reusable_executor

from tests.benchmarks.holte import figures, studies, tables

VIGNETTES = Path(__file__).parents[2] / "vignettes"


@contextmanager
def timed(name, jobs):
    wall, cpu = time.perf_counter(), sum(os.times()[:4])
    yield
    if jobs != 1:  # a worker's CPU time is counted only once it has ended
        get_reusable_executor(reuse=True).shutdown(wait=True)
    wall, cpu = time.perf_counter() - wall, sum(os.times()[:4]) - cpu
    print(f"{name}: {wall:.0f} s, {cpu:.0f} s of CPU", flush=True)


def run_studies(options):
    results = {}
    for name, study in studies.STUDIES.items():
        path = options.output / f"{name}-{options.replicates}.csv"
        if not (options.resume and path.exists()):
            with timed(name, options.jobs):
                study(options.replicates, options.jobs).to_csv(path, index=False)
        results[name] = pd.read_csv(path)
    return results


def write_up(results, options):
    blocks = tables.blocks(results)
    text = "".join(f"## {name}\n\n{block}\n\n" for name, block in blocks.items())
    (options.output / "tables.md").write_text(text, encoding="utf-8")
    with timed("figures", options.jobs):
        for number, figure in enumerate(figures.draw(results, options.grid, options.jobs), 1):
            figure.savefig(options.output / f"paper-{number}.png", dpi=80)
    if options.vignette:
        feed_vignette(blocks, options.output)


def feed_vignette(blocks, output):
    """Each block replaces what stands between `<!-- its name -->` and `<!-- end -->`."""
    page = VIGNETTES / "paper.md"
    text = re.sub(
        r"<!-- ([^>]+) -->\n.*?<!-- end -->",
        lambda match: f"<!-- {match[1]} -->\n{blocks[match[1]]}\n<!-- end -->",
        page.read_text(encoding="utf-8"),
        flags=re.S,
    )
    page.write_text(text, encoding="utf-8")
    for picture in output.glob("paper-?.png"):
        shutil.copy(picture, VIGNETTES / "figures")


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replicates", type=int, default=1000)
    parser.add_argument("--grid", type=int, default=70, help="points along a side in Figure 3")
    parser.add_argument("--jobs", type=int, default=1, help="workers; the numbers are the same")
    parser.add_argument("--output", type=Path, default=Path("build/paper"))
    parser.add_argument("--resume", action="store_true", help="keep the studies already there")
    parser.add_argument("--vignette", action="store_true", help="update vignettes/paper.md")
    options = parser.parse_args(arguments)
    options.output.mkdir(parents=True, exist_ok=True)
    with timed("in all", 1):
        write_up(run_studies(options), options)
    print(f"The tables and figures are in {options.output}")


if __name__ == "__main__":
    main()
