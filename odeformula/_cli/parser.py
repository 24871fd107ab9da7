"""The command line's flags. Nothing heavy is imported here, so that `--help` is quick."""

from __future__ import annotations

import argparse
import os
from collections.abc import Sequence

from .. import __version__
from .._errors import nearest

_EXAMPLE = """example:
  odeformula fit "d(log X) ~ 1 + I(X)" data/paramecium.csv \\
      --time day --where colony=A --initial X=2

exit status: 0 fitted, 1 the fit failed, 2 bad input"""

# Flags that may be repeated, and take NAME=VALUE (several with commas) or one value for all.
BY_NAME = {
    "initial": "a known initial state, X=2 or 'S=N - I'",
    "fixed": "a parameter's value, N=763",
    "bounds": "k=0:10, or k=0: for no upper bound; or positive, for all",
    "noise": "normal, lognormal, proportional, combined, t, poisson or negbin; or NAME=...",
    "sigma": "a number, pooled or spline; or NAME=number",
    "weights": "inverse variances, '1/sd^2'; or NAME=...",
    "censored": "V=COLUMN or V=above:COLUMN if true there; 'V=<' for cells like <100",
    "priors": "'k=lognormal(0.3, 0.5)' or 'b=normal(0, 1)'",
    "interpolate": "u=linear, for an input that is not held between rows",
}


def _command(
    commands: argparse._SubParsersAction, name: str, words: str
) -> argparse.ArgumentParser:  # type: ignore[type-arg]
    parser: argparse.ArgumentParser = commands.add_parser(
        name,
        help=words,
        description=words,
        epilog=_EXAMPLE,
        allow_abbrev=False,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        usage="%(prog)s FORMULA DATA [options]",
    )
    parser.add_argument("formula", help='such as "d(X) = r*X*(1 - X/K)"')
    parser.add_argument("data", help="a CSV, TSV, text or xlsx file, or - for standard input")

    model = parser.add_argument_group("the model")
    model.add_argument("--time", metavar="COLUMN", help="the time column")
    model.add_argument("--t0", metavar="TIME", help="when the initial states hold, or 'first'")
    model.add_argument(
        "--where", action="append", metavar="COLUMN=VALUE", help="keep the rows with that value"
    )
    model.add_argument("--groups", action="append", metavar="COLUMN", help="tells series apart")
    for flag, meaning in BY_NAME.items():
        model.add_argument(f"--{flag}", action="append", metavar="NAME=...", help=meaning)
    model.add_argument(
        "--process", action="append", metavar="STATE", help="has process noise; or all; or X=0.1"
    )
    model.add_argument("--events", action="store_true", help="the data is a NONMEM event table")
    model.add_argument("--lag", action="append", metavar="STATE=...", help="of its doses there")
    model.add_argument("--fraction", action="append", metavar="STATE=...", help="bioavailability")
    model.add_argument(
        "--correlated", action="append", metavar="NAMES", help="random effects, CL,V; or all"
    )
    model.add_argument("--inputs", metavar="FILE", help="a table of known functions of time")
    model.add_argument("--doses", metavar="FILE", help="a table with time, state, amount, duration")

    method = parser.add_argument_group("the method")
    if name == "select":
        method.add_argument("--keep-term", action="append", metavar="TERM", help="one that stays")
        method.add_argument("--inclusion", action="store_true", help="add each term's share")
    elif name == "fit":
        method.add_argument("--regularized", action="store_true", help="by the elastic net")
        method.add_argument("--alpha", type=float, help="its penalty; by default cross-validated")
        method.add_argument("--l1-wt", type=float, metavar="SHARE", help="0 for ridge, 1 for lasso")
        method.add_argument("--method", help="bcls, ls, psls, nls, ml or focei")
        method.add_argument("--each", action="store_true", help="fit every group alone")
    else:
        method.add_argument(
            "--methods",
            "--method",
            action="extend",
            nargs="+",
            help="such as bcls,nls; default all",
        )
    method.add_argument("--quadrature", help="trapezoid, left or spline")
    method.add_argument(
        "--bandwidth", action="append", metavar="H", help="a number or a rule; or NAME=..."
    )
    method.add_argument("--smoother", help="r or numpy")
    method.add_argument("--smooth", help="terms or states")
    method.add_argument("--start", action="append", metavar="NAME=...", help="k=0.5; never needed")
    method.add_argument("--starts", type=int, metavar="N", help="how many the search tries")
    method.add_argument("--seed", type=int, metavar="N", help="of the search")
    method.add_argument("--n-jobs", type=int, metavar="N", help="workers, for it or for --each")
    method.add_argument("--maxiter", type=int, metavar="N", help="steps of each descent")
    method.add_argument("--nodes", type=int, metavar="N", help="for each random effect")
    method.add_argument("--disp", action="store_const", const=True, help="print the progress")
    method.add_argument("--cov-type", help="nonrobust, cluster, sandwich, HC0 to HC3, or HAC")
    method.add_argument(
        "--cov-kwds", action="append", metavar="NAME=...", help="maxlags=3, for HAC"
    )

    reading = parser.add_argument_group("reading the data")
    reading.add_argument("--sheet", help="a workbook's sheet: its name, or its position from 0")
    reading.add_argument("--table", help="one of several tables: its title, or its position from 0")
    reading.add_argument("--sep", help="the separator: a character, tab or space")
    reading.add_argument("--decimal", help="the decimal mark: . or ,")
    reading.add_argument("--encoding", help="if not UTF-8, UTF-16 or Windows-1252")
    reading.add_argument(
        "--dayfirst", action=argparse.BooleanOptionalAction, help="how to read 03/04/2020"
    )
    reading.add_argument("--header", type=int, metavar="LINE", help="the line of column names")
    reading.add_argument("--wide", metavar="NAME", help="each column is a well that measures NAME")
    reading.add_argument(
        "--long", nargs=2, metavar=("NAMES", "VALUES"), help="one column names the state"
    )
    reading.add_argument(
        "--keep",
        action="append",
        metavar="COLUMN",
        help="time and id columns, for --wide or --long",
    )
    reading.add_argument("--plate-map", metavar="FILE", help="what each well holds: rows or grids")

    output = parser.add_argument_group("output")
    output.add_argument("--format", choices=("text", "json", "csv", "latex"), default="text")
    output.add_argument("--plot", metavar="FILE", help="a picture: .png, .svg or .pdf")
    if name != "compare":
        output.add_argument("--report", metavar="FILE", help="one HTML page")
        output.add_argument("--save", metavar="FILE", help="JSON, for odeformula.load")
    return parser


def parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    """The flags; on a mistake in them, or after --help, the program exits."""
    parser = argparse.ArgumentParser(
        "odeformula",
        description="Fit a differential equation as you would a regression.",
        epilog=_EXAMPLE,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"odeformula {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    _command(commands, "fit", "Fit a formula to a table, and print the summary.")
    _command(commands, "compare", "Fit by several methods, and print them side by side.")
    _command(commands, "select", "Choose among the terms of the ~ lines.")
    flags, unknown = parser.parse_known_args(arguments)
    if mistake := _unknown(unknown, flags) or _conflict(flags):
        commands.choices[flags.command].error(mistake)
    return flags


def _unknown(words: list[str], flags: argparse.Namespace) -> str | None:
    if not words:
        return None
    if not words[0].startswith("--"):
        return f"{words[0]!r} is one word too many. Put whatever holds spaces in quotes."
    flag = words[0].partition("=")[0]
    known = vars(flags).keys() - {"command", "formula", "data"}
    close = nearest(flag[2:], [name.replace("_", "-") for name in known])
    return f"There is no flag {flag}. " + (f"Did you mean --{close}?" if close else "See --help.")


def _conflict(flags: argparse.Namespace) -> str | None:
    each = getattr(flags, "each", False)
    if os.path.isfile(flags.formula):
        return f"The formula comes first, and then the file {flags.formula!r}."
    if [flags.data, flags.inputs, flags.doses, flags.plate_map].count("-") > 1:
        return "Only one table can come from standard input."
    shrunk = getattr(flags, "regularized", False)
    if not shrunk and {getattr(flags, "alpha", None), getattr(flags, "l1_wt", None)} != {None}:
        return "--alpha and --l1-wt need --regularized."
    if shrunk and (each or flags.method or flags.save or flags.report):
        return "--regularized takes no --each, --method, --save or --report."
    if each and (flags.save is not None or flags.report is not None or flags.format == "latex"):
        return "--each gives a table and a plot: it takes no --save, --report or --format latex."
    return None
