"""From sections to a page."""

import base64
import contextlib
import re
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import jinja2

from msms_jax.reporting import charts
from msms_jax.reporting.glossary import Glossary
from msms_jax.reporting.parts import Section


def printable(markup: str) -> str:
    """With a space for each character that XML forbids. Pasted names bring them."""
    return re.sub(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]", " ", markup)


def rendered(template: str, sections: Sequence[Section], images: Sequence[bytes], **facts: Any) -> str:
    environment = jinja2.Environment(loader=jinja2.PackageLoader("msms_jax.reporting", "."), autoescape=True)
    numbered = enumerate((base64.b64encode(image).decode() for image in images), start=1)
    shown = [(section, [(each, *next(numbered)) for each in section.pictures]) for section in sections]
    return printable(environment.get_template(template).render(sections=shown, meanings=Glossary().new_in, **facts))


@contextlib.contextmanager
def drawing() -> Iterator[None]:
    with charts.style(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the page's own text still shows it
        yield
