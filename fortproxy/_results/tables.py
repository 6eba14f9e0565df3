"""One table, printed as text, LaTeX, HTML, Markdown or CSV."""

import csv
import html
import io
import math
import re
import textwrap
import unicodedata
from dataclasses import dataclass

import pandas as pd
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

_WIDTH = 78
_LATEX_WIDTH = 68  # characters that fit the text block of the article class
_LATEX = {
    **{character: "\\" + character for character in "_%&#${}"},
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "\\": r"\textbackslash{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    '"': "''",
    "\u2264": r"$\leq$",
    "\u2265": r"$\geq$",
    "\u2212": "$-$",
    **{chr(0x2080 + digit): f"$_{digit}$" for digit in range(10)},
}
_GREEK_CAPITALS = {"Gamma", "Delta", "Theta", "Lambda", "Xi", "Pi", "Sigma", "Phi", "Psi", "Omega"}


class Number(str):
    """A cell that the package formatted. Every other cell is a label, and is escaped."""


def number(value: float, digits: int) -> Number:
    """Fixed decimals, or an exponent where they would show nothing or too much."""
    if math.isnan(value):
        return Number("")
    hidden = 0 < abs(value) < 0.5 * 10.0**-digits and digits >= 4
    return Number(f"{value:.2e}" if hidden or abs(value) >= 1e9 else f"{value:.{digits}f}")


@dataclass
class Panel:
    """Rows under one header. `rules` lists the rows that have a line above them."""

    header: list[str] | None
    rows: list[list[str]]
    align: str = ""
    rules: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        self.align = self.align or "l" + "r" * (len(self.lines[0]) - 1)

    @property
    def lines(self) -> list[list[str]]:
        """The header, if any, and the rows."""
        return [self.header, *self.rows] if self.header else self.rows

    @property
    def widths(self) -> list[int]:
        """The characters that each column needs."""
        return [max(map(len, cells)) for cells in zip(*self.lines, strict=True)]

    def ruled(self) -> list[tuple[bool, list[str]]]:
        """Each line, and whether a rule stands above it."""
        rules = {0, *self.rules} if self.header else set(self.rules)
        return [(k in rules, line) for k, line in enumerate(self.lines, -bool(self.header))]


class Table(Summary):
    """A printable table, returned by every `summary` method and by `compare`.

    It is a statsmodels `Summary`, and displays itself in a terminal and in a notebook.

    Attributes
    ----------
    title : str
        The heading, and the caption in LaTeX.
    notes : list of str
        Paragraphs under the table. You may edit both.
    """

    def __init__(self, title: str, panels: list[Panel], notes: list[str], main: int = 0) -> None:
        super().__init__()
        self.title, self.notes, self._panels, self._main = title, notes, panels, panels[main]
        self.tables = [SimpleTable(panel.rows, panel.header) for panel in panels]

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()

    def _repr_latex_(self) -> None:
        # Notebook front ends would hand a tabular to MathJax, which cannot set it.
        return None

    def add_extra_txt(self, etext: list[str]) -> None:
        """Append notes, as in statsmodels."""
        self.notes.extend(etext)

    def to_frame(self) -> pd.DataFrame:
        """The estimates as printed, as a frame of strings with the notes in ``attrs["notes"]``."""
        header, *rows = ([str(cell) for cell in line] for line in self._main.lines)
        frame = pd.DataFrame([row[1:] for row in rows], [row[0] for row in rows], header[1:])
        frame.attrs["notes"] = list(self.notes)
        return frame.rename_axis(header[0] or None)

    def _width(self) -> int:
        return max(sum(panel.widths) + 2 * (len(panel.align) - 1) for panel in self._panels)

    def as_text(self) -> str:
        """Plain text."""
        widths = [panel.widths for panel in self._panels]
        total = self._width()
        total = max(total, len(self.title), _WIDTH if len(self._panels) > 1 else 0)
        lines = [self.title.center(total)] if self.title else []
        for panel, sizes in zip(self._panels, widths, strict=True):
            gap = 2 if panel.header is None else (total - sum(sizes)) // (len(sizes) - 1)
            sizes[0] += 0 if panel.header is None else (total - sum(sizes)) % (len(sizes) - 1)
            lines.append("=" * total)
            for ruled, line in panel.ruled():
                cells = (
                    {"l": cell.ljust, "c": cell.center, "r": cell.rjust}[side](size)
                    for cell, size, side in zip(line, sizes, panel.align, strict=True)
                )
                lines += ["-" * total] * ruled + [(" " * gap).join(cells)]
        lines.append("=" * total)
        for note in self.notes:
            lines += textwrap.wrap(note, max(total, _WIDTH), subsequent_indent="  ")
        return "\n".join(line.rstrip() for line in lines)

    def as_latex(self, label: str | None = None) -> str:
        r"""A table environment, which needs ``\usepackage{booktabs}``.

        Parameters
        ----------
        label : str, optional
            The key for ``\ref``.
        """
        lines = [r"\begin{table}[htbp]", r"\centering"]
        lines += [rf"\caption{{{_latex(self.title)}}}"] if self.title or label else []
        lines += [rf"\label{{{label}}}"] if label else []
        if self._width() > _LATEX_WIDTH:
            lines.append(r"\footnotesize\setlength{\tabcolsep}{2.5pt}")
        for panel in self._panels:
            lines += [rf"\begin{{tabular}}{{{panel.align}}}", r"\toprule"]
            for ruled, line in panel.ruled():
                lines += [r"\midrule"] * ruled + [" & ".join(map(_latex, line)) + r" \\"]
            lines += [r"\bottomrule", r"\end{tabular}\par\medskip"]
        if self.notes:
            lines += [r"\begin{minipage}{0.9\linewidth}\footnotesize\raggedright"]
            lines += [*(_latex(note) + r"\par" for note in self.notes), r"\end{minipage}"]
        return "\n".join([*lines, r"\end{table}", ""])

    def as_html(self) -> str:
        """An HTML fragment that carries its own style."""
        sides = {"l": "left", "c": "center", "r": "right"}
        parts = ['<div class="fortproxy">']
        parts += [f"<p><strong>{_html(self.title)}</strong></p>"] if self.title else []
        for panel in self._panels:
            parts.append(
                '<table style="border-collapse:collapse;border-top:2px solid;margin:0.6em 0;'
                'border-bottom:2px solid;font-variant-numeric:tabular-nums">'
            )
            for ruled, line in panel.ruled():
                tag = "th" if line is panel.header else "td"
                cells = "".join(
                    f'<{tag} style="text-align:{sides[side]};padding:0.15em 0.7em">'
                    f"{_html(cell)}</{tag}>"
                    for cell, side in zip(line, panel.align, strict=True)
                )
                parts.append(
                    f'<tr style="border-top:1px solid">{cells}</tr>'
                    if ruled
                    else f"<tr>{cells}</tr>"
                )
            parts.append("</table>")
        style = "max-width:52em;margin:0.25em 0;font-size:0.9em"
        parts += [f'<p style="{style}">{_html(note)}</p>' for note in self.notes]
        return "\n".join([*parts, "</div>"])

    def as_markdown(self) -> str:
        """Pipe tables, as GitHub and pandoc read them."""
        sides = {"l": ":--", "c": ":-:", "r": "--:"}
        blocks = [f"**{_markdown(self.title)}**"] if self.title else []
        for panel in self._panels:
            header = panel.header or [""] * len(panel.align)
            lines = [list(map(_markdown, line)) for line in (header, *panel.rows)]
            lines.insert(1, [sides[side] for side in panel.align])
            blocks.append("\n".join(f"| {' | '.join(line)} |" for line in lines))
        return "\n\n".join([*blocks, *map(_markdown, self.notes)]) + "\n"

    def as_csv(self) -> str:
        """Comma-separated values, with no label that a spreadsheet would run as a formula."""
        lines = [[self.title]] if self.title else []
        lines += [line for panel in self._panels for line in panel.lines]
        buffer = io.StringIO()
        csv.writer(buffer, lineterminator="\n").writerows(
            map(_csv, line) for line in [*lines, *([note] for note in self.notes)]
        )
        return buffer.getvalue()


def _latex(cell: str) -> str:
    if isinstance(cell, Number):
        cell = re.sub(r"(?<!e)-", "$-$", cell).replace("inf", r"$\infty$").replace("<", "$<$")
        cell = re.sub(r"\*+", lambda stars: f"$^{{{stars[0]}}}$", cell)
        return f"{{{cell}}}" if cell.startswith("[") else cell
    return "".join(map(_latex_character, " ".join(unicodedata.normalize("NFC", cell).split())))


def _latex_character(character: str) -> str:
    name = unicodedata.name(character, "").replace("LAMDA", "LAMBDA")
    if greek := re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", name):
        letter = greek[2].lower() if greek[1] == "SMALL" else greek[2].title()
        if letter in _GREEK_CAPITALS or (letter.islower() and letter != "omicron"):
            return f"$\\{letter}$"
    return _LATEX.get(character, character)


def _html(cell: str) -> str:
    # In a span of its own, a dollar sign does not open mathematics in a notebook.
    return html.escape(cell).replace("$", "<span>$</span>")


def _markdown(cell: str) -> str:
    escaped = re.sub(r"([\\`*_\[\]|$~#])", r"\\\1", " ".join(cell.split()))
    return html.escape(escaped, quote=False)


def _csv(cell: str) -> str:
    risky = not isinstance(cell, Number) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if risky else cell
