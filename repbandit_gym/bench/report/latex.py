"""A summary as LaTeX tables that fit a page, and that pdflatex compiles whatever the labels."""

import itertools
import unicodedata

from .comparison import paired_ratio
from .summary import Row, Summary
from .tables import display_ranking, heading_of, notes_of, number, point_of

_SYMBOLS = {character: f"\\{character}" for character in "&%$#_{}"} | {
    character: f"{{{character}}}" for character in "[]*"
}
_SYMBOLS |= {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"}
_SYMBOLS |= {"<": r"\textless{}", ">": r"\textgreater{}", "\u2013": "--", "\u2014": "---", "\u2019": "'", "ß": r"\ss{}"}
_MATHS = {"≤": "le", "≥": "ge", "±": "pm", "\u00d7": "times", "→": "to", "∞": "infty", "≈": "approx", "·": "cdot"}
_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi - pi rho varsigma sigma tau upsilon"
_MATHS |= {chr(0x3B1 + i): name for i, name in enumerate(f"{_GREEK} phi chi psi omega".split()) if name != "-"}
_MATHS |= {letter: _MATHS[letter.lower()].title() for letter in "ΓΔΘΛΞΠΣΦΨΩ"}
_SYMBOLS |= {character: f"$\\{name}$" for character, name in _MATHS.items()}
_ACCENTS = {"\u0300": "`", "\u0301": "'", "\u0302": "^", "\u0303": "~", "\u0308": '"', "\u030c": "v", "\u0327": "c"}
_MOST_LINES = 24  # In one table, so that it fits a page even if all its labels wrap.


def escape(text: str) -> str:
    """The text in ASCII. A character that plain LaTeX lacks is shown by its code, and a long word may break."""
    parts, run = list[str](), 0
    for character in unicodedata.normalize("NFKD", text):
        if character in _ACCENTS and parts and parts[-1].isalpha():
            parts[-1] = f"\\{_ACCENTS[character]}{{{parts[-1]}}}"
            continue
        run = 0 if character == " " else run + (1 if character.isascii() else 6)
        if run > 16:
            parts, run = [*parts, r"\allowbreak{}"], 1
        parts.append(_SYMBOLS.get(character, character if character.isascii() else f"(U+{ord(character):04X})"))
    return "".join(parts)


def _short(value: float | None, digits: int = 3) -> str:
    """As `number`, but never longer than 7 characters."""
    if value is None or value == 0 or 100 <= value < 1e6:
        return number(value)
    mantissa, _, exponent = f"{value:.{digits - 1}e}".partition("e")
    return f"{value:.{digits}g}" if 0.001 <= value < 99.5 else f"{mantissa}e{int(exponent)}"


def _line(row: Row) -> list[str]:
    mean, interval, (ratio, ends) = row.mean(row.measure), row.interval(row.measure), paired_ratio(row)
    notes = rf" \emph{{({escape(notes_of(row))})}}" if notes_of(row) else ""
    return [
        escape(row.agent) + notes,
        _short(mean) + (f" $\\pm$ {_short(interval[1] - mean)}" if interval and mean is not None else ""),
        "baseline"
        if row.baseline is row
        else _short(ratio, 2) + (f" ({_short(ends[0], 2)}--{_short(ends[1], 2)})" if ends else ""),
        f"{row.errors}/{row.finished}",
        _short(ratio := row.ratio(row.binding)) + r"$^d$" * (ratio is not None and row.binding == "lower_bound_full"),
    ]


def _tabular(title: str, header: list[str], lines: list[list[str]]) -> str:
    """A line of one cell is a subheading. The first column wraps."""
    used = [i for i in range(len(header)) if any(line[i : i + 1] not in ([], ["-"]) for line in lines)]

    def cells(line: list[str]) -> str:
        if len(line) == 1:
            return rf"\multicolumn{{{len(used)}}}{{@{{}}p{{0.6\linewidth}}@{{}}}}{{\raggedright {line[0]}}} \\"
        return r"\raggedright " + " & ".join(line[i] for i in used) + r" \tabularnewline"

    start = rf"\noindent\begin{{tabular}}{{@{{}}p{{0.3\linewidth}}{'r' * (len(used) - 1)}@{{}}}}"
    body = [r"\toprule", cells([escape(title)]), cells(header), r"\midrule", *map(cells, lines), r"\bottomrule"]
    return "\n".join([r"{\footnotesize\setlength{\tabcolsep}{3pt}", start, *body, r"\end{tabular}\par}\medskip"])


def as_latex(summary: Summary) -> str:
    """A booktabs `tabular` for each env, and one for the ranking."""
    parts = ["% Needs \\usepackage{booktabs}. Intervals are 95%."]
    for env, rows in summary.envs.items():
        header = ["agent", "regret" if rows[0].spends else "pulls", r"$\times$ baseline", "errors", r"$\times$ bound"]
        for start in range(0, len(rows), _MOST_LINES):
            lines = []
            for point, group in itertools.groupby(rows[start : start + _MOST_LINES], point_of):
                lines += [[rf"\textbf{{{escape(point)}}}"]] * bool(point) + [*map(_line, group)]
            if any(line[-1].endswith("$^d$") for line in lines):
                lines.append(["$^d$ The bound in the full dimension, which binds this agent."])
            parts.append(_tabular(f"{env}: {heading_of(rows)}", header, lines))
    table = [
        [
            escape(
                " ".join(filter(None, (line.get("setting"), f"{line['rank']}." * (line["rank"] != "-"), line["agent"])))
            ),
            *list(line.values())[-4:],
        ]
        for line in display_ranking(summary)
    ]
    for start in range(0, len(table), _MOST_LINES):
        header = ["agent", "score", "ranked in", "best in", "set aside"]
        parts.append(_tabular("Ranking", header, table[start : start + _MOST_LINES]))
    return "\n\n".join(parts) + "\n"
