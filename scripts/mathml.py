"""Typesets the manual's formulas as it is built, so that reading it needs no script or network."""

import html
import re

from latex2mathml.converter import convert
from markdown import Extension
from markdown.postprocessors import Postprocessor

FORMULA = re.compile(r'<(span|div) class="arithmatex">\s*\\[(\[](.*?)\\[)\]]\s*</\1>', re.DOTALL)


def typeset(found):
    return convert(html.unescape(found[2]), display="block" if found[1] == "div" else "inline")


class Formulas(Postprocessor):
    def run(self, text):
        return FORMULA.sub(typeset, text)


class MathML(Extension):
    def extendMarkdown(self, md):
        md.postprocessors.register(Formulas(md), "mathml", 0)


def makeExtension(**options):
    return MathML(**options)
