"""A summary in statsmodels' look, as text, HTML or LaTeX, with users' names kept as text."""

from __future__ import annotations

import csv
import html
import io
import math
import re
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

_WIDTH = 78
_NEGATIVE = re.compile(r"-((\d+\.?\d*|\.\d+)(e[+-]?\d+)?%?|inf)", re.ASCII | re.IGNORECASE)
_LATEX = {c: "\\" + c for c in "&%$#_{}"} | {"[": "{[}", "]": "{]}", "*": "{*}", "|": r"\textbar{}"}
_LATEX |= {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "`": r"\textasciigrave{}"}
# pdflatex stops at a Greek letter.
GREEK = (  # noqa: SIM905
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"
).split()
_LATEX |= {
    letter: f"\\ensuremath{{\\{name}}}"
    for letter, name in zip("αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ", GREEK, strict=True)
}


def latex(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in text)


def inert(cell: Any) -> Any:
    """A CSV cell that no spreadsheet runs: text that starts like a formula gets a leading `'`."""
    runs = isinstance(cell, str) and (
        cell.lstrip().startswith(("=", "+", "-", "@")) or cell.startswith(("\t", "\r"))
    )
    return "'" + cell if runs and not _NEGATIVE.fullmatch(cell) else cell


def figure(value: float, beside: float = math.inf) -> str:
    """A number to four significant digits, or as many as show its standard error `beside` it."""
    if not math.isfinite(value):
        return str(value)
    digits = 4
    if value and 0 < beside < math.inf:
        digits = min(
            max(4, math.floor(math.log10(abs(value))) - math.floor(math.log10(beside)) + 2), 9
        )
    return f"{value:#.{digits}g}".rstrip(".")


def _wrapped(entry: str, width: int) -> list[str]:
    """An entry's lines. A closing remark in brackets moves to the next line whole."""
    indent, hanging = " " * 2, " " * 6
    start, bracket, remark = entry.rpartition(" (")
    parts = [indent + start, f"{hanging}({remark}"]
    if bracket and entry.endswith(")") and max(map(len, parts)) <= width < len(indent + entry):
        return parts
    breaks = {"break_long_words": False, "break_on_hyphens": False}
    return textwrap.wrap(entry, width, initial_indent=indent, subsequent_indent=hanging, **breaks)  # type: ignore[arg-type]


@dataclass(frozen=True)
class Table:
    """Rows of text, each led by its name. With no `header`, names and values alternate."""

    rows: Sequence[Sequence[str]]
    header: Sequence[str] = ()

    @property
    def all_rows(self) -> list[Sequence[str]]:
        return [self.header, *self.rows] if self.header else list(self.rows)

    def is_name(self, column: int) -> bool:
        return column == 0 if self.header else column % 2 == 0

    @property
    def gap(self) -> str:
        return "  " if self.header else "    "

    @property
    def widths(self) -> list[int]:
        return [max(map(len, column)) for column in zip(*self.all_rows)]

    @property
    def least_width(self) -> int:
        return sum(self.widths) + len(self.gap) * (len(self.widths) - 1)

    def lines(self, width: int) -> list[str]:
        widths = self.widths
        values = [i for i in range(len(widths)) if not self.is_name(i)] or [0]
        for turn in range(width - self.least_width):
            widths[values[turn % len(values)]] += 1
        lines = [
            self.gap.join(
                c.ljust(w) if self.is_name(i) else c.rjust(w)
                for i, (c, w) in enumerate(zip(row, widths))
            ).rstrip()
            for row in self.all_rows
        ]
        return [lines[0], "-" * width, *lines[1:]] if self.header else lines

    def html(self, caption: str) -> str:
        def cell(text: str, heading: bool, left: bool) -> str:
            tag = "th" if heading else "td"
            side = "left" if left else "right"
            return f'<{tag} style="text-align:{side}">{html.escape(text)}</{tag}>'

        rows = [
            "".join(
                cell(c, self.is_name(i) or row is self.header, self.is_name(i))
                for i, c in enumerate(row)
            )
            for row in self.all_rows
        ]
        top = f"<caption>{html.escape(caption)}</caption>" if caption else ""
        return (
            f'<table class="simpletable">{top}\n'
            + "".join(f"<tr>{row}</tr>\n" for row in rows)
            + "</table>"
        )

    def latex(self) -> str:
        rows = [" & ".join(map(latex, row)) + r" \\" for row in self.all_rows]
        rows[1:1] = [r"\hline"] if self.header else []
        columns = "".join("l" if self.is_name(i) else "r" for i in range(len(self.widths)))
        return "\n".join(
            [rf"\begin{{tabular}}{{{columns}}}", r"\hline", *rows, r"\hline", r"\end{tabular}"]
        )


def pairs(left: dict[str, object], right: dict[str, object]) -> Table:
    sides = [[(f"{name}:", str(value)) for name, value in side.items()] for side in (left, right)]
    return Table([[*a, *b] for a, b in zip_longest(*sides, fillvalue=("", ""))])


def numbered(notes: list[str]) -> list[str]:
    return [f"[{number}] {note}" for number, note in enumerate(notes, 1)]


class Document(Summary):  # type: ignore[misc]
    """A statsmodels `Summary`: print it, show it in a notebook, or call `as_latex()`."""

    def __init__(
        self,
        title: str,
        tables: Sequence[Table],
        sections: Mapping[str, Sequence[str]],
        alert: str = "",
    ) -> None:
        super().__init__()
        self._title, self._alert = title, alert
        self._tables = [table for table in tables if table.rows]
        self._sections = {heading: lines for heading, lines in sections.items() if lines}
        self.tables = [
            SimpleTable([list(r[1:]) for r in t.rows], list(t.header[1:]), [r[0] for r in t.rows])
            if t.header
            else SimpleTable([list(r) for r in t.rows])
            for t in self._tables
        ]

    def as_text(self) -> str:
        width = max([_WIDTH, *(table.least_width for table in self._tables)])
        lines = [
            *textwrap.wrap(self._alert, width),
            self._title.center(width).rstrip(),
            "=" * width,
        ]
        for table in self._tables:
            lines += [*table.lines(width), "=" * width]
        for heading, entries in self._sections.items():
            lines += ["", f"{heading}:", *(line for e in entries for line in _wrapped(e, width))]
        return "\n".join(lines)

    def as_html(self) -> str:
        parts = (
            [f'<p class="alert"><strong>{html.escape(self._alert)}</strong></p>']
            if self._alert
            else []
        )
        parts += [
            f'<div style="overflow-x:auto">{t.html("" if i else self._title)}</div>'
            for i, t in enumerate(self._tables)
        ]
        for heading, entries in self._sections.items():
            items = "".join(f"<li>{html.escape(entry)}</li>" for entry in entries)
            parts.append(
                f'<section class="{heading.lower()}"><h4>{heading}</h4><ul>{items}</ul></section>'
            )
        # These classes keep a notebook's MathJax from reading a name such as $x_1$ as mathematics.
        return '<div class="tex2jax_ignore mathjax_ignore">\n' + "\n".join(parts) + "\n</div>"

    def as_latex(self) -> str:
        parts = [rf"\textbf{{{latex(self._alert)}}}"] if self._alert else []
        tables = "\n\n".join(table.latex() for table in self._tables)
        parts.append(
            f"\\begin{{center}}\n\\textbf{{{latex(self._title)}}}\n\n{tables}\n\\end{{center}}"
        )
        for heading, entries in self._sections.items():
            parts.append(
                rf"\noindent\textbf{{{heading}:}} \\" + "\n" + " \\\\\n".join(map(latex, entries))
            )
        return "\n\n".join(parts)

    def as_csv(self) -> str:
        rows: list[Sequence[str]] = [[text] for text in (self._alert, self._title) if text]
        for table in self._tables:
            rows += [[], *table.all_rows]
        for heading, entries in self._sections.items():
            rows += [[], [f"{heading}:"], *([entry] for entry in entries)]
        csv.writer(text := io.StringIO(), lineterminator="\n").writerows(
            map(inert, row) for row in rows
        )
        return text.getvalue()

    def __repr__(self) -> str:
        return self.as_text()
