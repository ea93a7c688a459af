"""Escape any text for pdfLaTeX with its default fonts, as a conference's template may have them.

pylatexenc does not serve here: for letters such as ą it writes commands that those fonts lack.
"""

import unicodedata

_LATEX = str.maketrans(
    {char: "\\" + char for char in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}"}
    | {"∞": r"$\infty$", "·": r"$\cdot$", "×": r"$\times$", "µ": r"$\mu$", "²": "$^2$"}
    | {"∫": r"$\int$", "τ": r"$\tau$", "*": "{*}", "≤": r"$\le$"}
    | {
        "≥": r"$\ge$",
        "→": r"$\to$",
        "±": r"$\pm$",
        "−": "$-$",
        "–": "--",
        "—": "---",
        "ß": r"\ss{}",
        "†": r"\dag{}",
        "≠": r"$\ne$",
    }
    | dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True))  # LaTeX has no names for these
)
_GREEK = dict(
    zip(
        "αβγδεζηθικλμνξπρσςυφχψωΓΔΘΛΞΠΣΥΦΨΩ",
        "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma "  # noqa: SIM905
        "varsigma upsilon varphi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi "
        "Psi Omega".split(),
        strict=True,
    )
)
_RAISED = {"<super>": "textsuperscript", "<sub>": "textsubscript"}
_SAME_LETTERS = ("<compat>", "<font>", "<wide>", "<narrow>", "<noBreak>")  # variants of plain text
_ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0304\u0308\u030a\u030c\u0327", "`'^~=\"rvc", strict=True)
)


def escape_latex(text: str) -> str:
    """Escape text so that plain pdfLaTeX can typeset it."""
    return "".join(map(_latex_character, text))


def _latex_character(char: str) -> str:
    if char.isascii() or ord(char) in _LATEX:
        return char.translate(_LATEX)
    if char in _GREEK:
        return f"$\\{_GREEK[char]}$"
    kind, plain = (
        unicodedata.decomposition(char).partition(" ")[0],
        unicodedata.normalize("NFKC", char),
    )
    if kind in _RAISED:
        return f"\\{_RAISED[kind]}{{{escape_latex(plain)}}}"
    if kind == "<fraction>":
        above, _, below = plain.partition("\u2044")
        return rf"$\frac{{{above}}}{{{below}}}$"
    if kind in _SAME_LETTERS and plain != char:
        return escape_latex(plain)
    base, *marks = list(unicodedata.normalize("NFD", char))
    if base.isascii() and base.isalpha() and "".join(marks) in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{base}}}"
    if base.isalpha() and base != char:  # fall back to the letter without its accents
        return escape_latex(base)
    return f"{{[}}U+{ord(char):04X}{{]}}"
