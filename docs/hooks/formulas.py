"""Typeset formulas so that a browser shows them with no script or network.

Pages use GitHub's two forms of LaTeX, which become MathML. Docstrings must read well in `help`, so
they use Unicode, and get only their indices set.
"""

import html
import re
from typing import Any

from latex2mathml.converter import convert

INLINE = re.compile(r"\$<code>(.*?)</code>\$", re.S)
DISPLAYED = re.compile(r"^```math\n(.*?)^```$", re.S | re.M)
UNICODE = re.compile(r"<code>([^<]*?(?:[Α-ω−∫‖ᵀ½∝←≤≥√∇∂]|_\w\w? = )[^<]*)</code>")
INDEX = re.compile(r"(_)(?:\(([^()]*)\)|([^\W_]{1,2})(?![^\W_]))|(\^)(?:\(([^()]*)\)|([^\W_ᵀ]+))")


def typeset(latex: str, display: str) -> str:
    markup = convert(" ".join(latex.split()), display=display)
    if unknown := re.search(r"\\[a-zA-Z]+|>&<", markup):
        raise ValueError(f"the formula {latex!r} has the unknown command {unknown[0]}")
    return markup


def with_indices(formula: str) -> str:
    def index(match: re.Match[str]) -> str:
        sign, text = filter(None, match.groups())
        return f"<sub>{text}</sub>" if sign == "_" else f"<sup>{text}</sup>"

    return f'<span class="formula">{INDEX.sub(index, formula)}</span>'


def on_page_markdown(markdown: str, **_: Any) -> str:
    return DISPLAYED.sub(lambda m: f'<div class="formula">{typeset(m[1], "block")}</div>', markdown)


def on_page_content(content: str, **_: Any) -> str:
    content = INLINE.sub(lambda m: typeset(html.unescape(m[1]), "inline"), content)
    return UNICODE.sub(lambda m: with_indices(m[1]), content)
