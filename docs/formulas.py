"""A MkDocs hook that turns formulas into MathML, which browsers show without any script."""

import html
import re

from latex2mathml.converter import convert

FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_page_content(content, **_):
    def as_mathml(match):
        display = "block" if match[1] == "div" else "inline"
        mathml = convert(html.unescape(match[2]), display=display)
        if "\\" in mathml:
            raise ValueError(f"latex2mathml does not know a command in {match[2]}")
        return mathml

    return FORMULA.sub(as_mathml, content)
