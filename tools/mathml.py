"""An MkDocs hook that turns equations into MathML, which browsers draw without a network."""

import html
import logging
import re

from latex2mathml.converter import convert

# What the Markdown extension arithmatex makes of $...$ and $$...$$.
EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)

log = logging.getLogger("mkdocs.hooks.mathml")


def on_page_content(content: str, **_: object) -> str:
    return EQUATION.sub(_to_mathml, content)


def _to_mathml(match: re.Match[str]) -> str:
    tag, latex = match[1], html.unescape(match[2])
    mathml = convert(latex, display="block" if tag == "div" else "inline")
    if "\\" in mathml:  # The converter passes on a command that it does not know.
        log.warning("Unknown command in the equation %s", latex)
    return f'<{tag} class="equation">{mathml}</{tag}>'
