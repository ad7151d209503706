"""Any text as LaTeX that compiles under pdflatex, with no packages."""

import re
import unicodedata

from betahat.report.document import visible

# A character that is not listed below goes through this macro. It prints the character if the
# engine reads Unicode or the document has set the character up, and otherwise its code point.
FALLBACK = r"\betahatchar"
FALLBACK_DEFINITION = (
    rf"\providecommand{{{FALLBACK}}}[2]{{\ifdefined\Umathchar#1\else"
    r"\ifcsname u8:\detokenize{#1}\endcsname#1\else[U+#2]\fi\fi}"
)

_TEXT = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}",
    "<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "`": r"\textasciigrave{}",
    '"': r'\texttt{"}',
}  # fmt: skip
_MATH = {
    "−": "-", "≥": r"\geq", "≤": r"\leq", "⩾": r"\geq", "⩽": r"\leq", "≧": r"\geq", "≦": r"\leq",
    "≠": r"\neq", "≈": r"\approx", "∼": r"\sim", "≡": r"\equiv", "≪": r"\ll", "≫": r"\gg",
    "±": r"\pm", "∓": r"\mp", "×": r"\times", "÷": r"\div", "·": r"\cdot", "⋅": r"\cdot",
    "∗": r"\ast", "√": r"\surd", "∞": r"\infty", "∝": r"\propto", "∂": r"\partial",
    "∆": r"\Delta", "∇": r"\nabla", "∑": r"\Sigma", "∏": r"\Pi", "∫": r"\int", "∈": r"\in",
    "∉": r"\notin", "∩": r"\cap", "∪": r"\cup", "∧": r"\wedge", "∨": r"\vee", "∅": r"\emptyset",
    "→": r"\rightarrow", "←": r"\leftarrow", "↔": r"\leftrightarrow", "↑": r"\uparrow",
    "↓": r"\downarrow", "⇒": r"\Rightarrow", "′": r"{}^\prime", "″": r"{}^{\prime\prime}",
    "°": r"{}^\circ", "ℓ": r"\ell", "⁄": "/", "∕": "/", "ς": r"\varsigma", "ο": "o",
    **{
        letter: "\\" + unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda")
        for letter in "αβγδεζηθικλμνξπρστυφχψω"
    },
    **{
        letter: "\\" + unicodedata.name(letter).split()[-1].title().replace("Lamda", "Lambda")
        for letter in "ΓΔΘΛΞΠΣΥΦΨΩ"
    },
    **{greek: rf"\mathrm{{{latin}}}" for greek, latin in zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧ", "ABEZHIKMNOPTX")},
}  # fmt: skip
# LaTeX knows these, but its default font encoding lacks them.
_NEED_T1 = "«»‹›‚„ÐðÞþĐđŊŋĄąĘęĮįŲųǪǫ˛"
_SCRIPTS = {"<super>": r"\textsuperscript", "<sub>": r"\textsubscript"}


def escape(text: str) -> str:
    escaped = "".join(map(_character, unicodedata.normalize("NFC", visible(text))))
    return re.sub(r"-(?=-)", "-{}", escaped)


def _character(character: str) -> str:
    if character.isascii():
        return _TEXT.get(character, character)
    if character in _MATH:
        return rf"\ensuremath{{{_MATH[character]}}}"
    if character in _NEED_T1:
        return rf"{{\fontencoding{{T1}}\selectfont {character}}}"
    if "À" <= character <= "ÿ" or character in "–—‘’“”£€":
        return character
    kind = unicodedata.decomposition(character).partition(" ")[0]
    simpler = unicodedata.normalize("NFKC", character)
    if kind in _SCRIPTS:
        return f"{_SCRIPTS[kind]}{{{escape(simpler)}}}"
    if simpler != character and not unicodedata.combining(simpler[-1]):
        return escape(f" {simpler}" if kind == "<fraction>" else simpler)  # 1½ is not 11/2
    return f"{FALLBACK}{{{character}}}{{{ord(character):04X}}}"
