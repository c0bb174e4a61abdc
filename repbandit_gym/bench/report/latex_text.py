"""Any text as ASCII that plain LaTeX can set."""

import unicodedata

# A word may break after this many characters. Fewer would keep a column narrower, and break ordinary words.
_MAX_UNBROKEN_WIDTH = 16
# A character outside ASCII counts as this many, since it may be shown by its code.
_NON_ASCII_WIDTH = 6

_TEXT_SYMBOLS = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    **{character: f"{{{character}}}" for character in "[]*"},  # After a line break, they would be its options.
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "|": r"\textbar{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "\N{EN DASH}": "--",
    "\N{EM DASH}": "---",
    "\N{RIGHT SINGLE QUOTATION MARK}": "'",
    "ß": r"\ss{}",
}
_OPERATORS = {
    "≤": "le",
    "≥": "ge",
    "±": "pm",
    "\N{MULTIPLICATION SIGN}": "times",
    "→": "to",
    "∞": "infty",
    "≈": "approx",
    "·": "cdot",
}
# LaTeX has no omicron, and only the capitals that differ from Latin ones.
_GREEK_NAMES = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho varsigma sigma tau upsilon "
    "phi chi psi omega"
)
_SMALL_GREEK = dict(zip("αβγδεζηθικλμνξπρςστυφχψω", _GREEK_NAMES.split(), strict=True))
_CAPITAL_GREEK = {letter: _SMALL_GREEK[letter.lower()].title() for letter in "ΓΔΘΛΞΠΣΦΨΩ"}
_MATHS_COMMANDS = _OPERATORS | _SMALL_GREEK | _CAPITAL_GREEK
_SYMBOLS = _TEXT_SYMBOLS | {character: f"$\\{command}$" for character, command in _MATHS_COMMANDS.items()}
_ACCENT_COMMANDS = {
    "\N{COMBINING GRAVE ACCENT}": "`",
    "\N{COMBINING ACUTE ACCENT}": "'",
    "\N{COMBINING CIRCUMFLEX ACCENT}": "^",
    "\N{COMBINING TILDE}": "~",
    "\N{COMBINING DIAERESIS}": '"',
    "\N{COMBINING CARON}": "v",
    "\N{COMBINING CEDILLA}": "c",
}


def escape(text: str) -> str:
    """The text in ASCII. A character that plain LaTeX lacks is shown by its code, and a long word may break."""
    parts: list[str] = []
    word_width = 0
    for character in unicodedata.normalize("NFKD", text):  # That form puts each accent after its letter.
        if character in _ACCENT_COMMANDS and parts and parts[-1].isalpha():
            parts[-1] = f"\\{_ACCENT_COMMANDS[character]}{{{parts[-1]}}}"
            continue
        if character == " ":
            word_width = 0
        else:
            word_width += 1 if character.isascii() else _NON_ASCII_WIDTH
        if word_width > _MAX_UNBROKEN_WIDTH:
            parts.append(r"\allowbreak{}")
            word_width = 1
        parts.append(_escape_character(character))
    return "".join(parts)


def _escape_character(character: str) -> str:
    if character in _SYMBOLS:
        return _SYMBOLS[character]
    return character if character.isascii() else f"(U+{ord(character):04X})"
