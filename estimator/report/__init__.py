"""Figures and pages: what all reports share, and the report on measured data.

The prose of every report is in Jinja templates. They are loaded here, because the terminal prints some of the same
sentences and must not wait for matplotlib.
"""

import base64
import re
from functools import cache

from jinja2 import ChoiceLoader, Environment, PackageLoader, StrictUndefined

from estimator.version import __version__


@cache
def templates(package: str) -> Environment:
    """The templates of `package`, and the shared ones. Every value that they insert is escaped."""
    environment = Environment(
        loader=ChoiceLoader([PackageLoader(package), PackageLoader("estimator.report")]),
        autoescape=True,
        undefined=StrictUndefined,
    )
    environment.filters["base64"] = lambda data: base64.b64encode(data).decode()
    environment.globals["version"] = __version__
    return environment


def unwrapped(html: str) -> str:
    """Join the lines of each paragraph, so that a search of the file finds a sentence wherever a template wraps it."""
    paragraph = re.compile(r"(<(p|li|dd|figcaption|summary)\b[^>]*>)(.*?)(</\2>)", re.DOTALL)
    return paragraph.sub(lambda found: found[1] + " ".join(found[3].split()) + found[4], html)
