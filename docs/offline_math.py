"""A Sphinx extension that writes formulas as MathML, which browsers draw with no script and no network."""

import re

from docutils import nodes
from docutils.utils.math import MathError
from docutils.utils.math.latex2mathml import tex2mathml
from sphinx.util import logging


def to_mathml(tex, is_block):
    # Left alone, browsers put no space before a named operator, and stretch bars to the height of a sum.
    mathml = tex2mathml(tex.replace(r"\operatorname", r"\,\operatorname"), as_block=is_block)
    return re.sub(r"<mo[^>]*>([|‖])</mo>", r'<mo stretchy="false" lspace="0" rspace="0">\1</mo>', mathml)


def visit_formula(translator, node):
    is_block = isinstance(node, nodes.math_block)
    try:
        mathml = to_mathml(node.astext(), is_block)
    except MathError as error:
        logging.getLogger(__name__).warning(f"cannot convert the formula: {error}", location=node)
    else:
        translator.body.append(f'<div class="math">{mathml}</div>' if is_block else mathml)
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (visit_formula, None), (visit_formula, None))
    return {"parallel_read_safe": True}
