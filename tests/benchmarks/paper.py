"""Rebuild Tables 1 to 4 and Figures 1 to 4 of Holte (2016), arXiv:1601.04736.

    python tests/benchmarks/paper.py --jobs 2

It writes `tables.md`, four pictures and each study's full table as CSV. With `--vignette` it also
replaces the tables and pictures of `vignettes/paper.md`. It uses only the public interface.
"""

import argparse
import re
import shutil
import time
from pathlib import Path

from holte import figures, studies, tables

VIGNETTES = Path(__file__).parents[2] / "vignettes"


def run_studies(options):
    results = {}
    for name, study in studies.STUDIES.items():
        started = time.perf_counter()
        results[name] = study(options.replicates, options.jobs)
        results[name].to_csv(options.output / f"{name}.csv", index=False)
        print(f"{name}: {time.perf_counter() - started:.0f} s", flush=True)
    return results


def write_up(results, options):
    blocks = tables.blocks(results)
    text = "".join(f"## {name}\n\n{block}\n\n" for name, block in blocks.items())
    (options.output / "tables.md").write_text(text, encoding="utf-8")
    print(text)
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


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replicates", type=int, default=1000)
    parser.add_argument("--grid", type=int, default=70, help="points along a side in Figure 3")
    parser.add_argument("--jobs", type=int, default=1, help="workers; the numbers are the same")
    parser.add_argument("--output", type=Path, default=Path("build/paper"))
    parser.add_argument("--vignette", action="store_true", help="update vignettes/paper.md")
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    started = time.perf_counter()
    write_up(run_studies(options), options)
    print(f"{time.perf_counter() - started:.0f} s in all; the files are in {options.output}")


if __name__ == "__main__":
    main()
