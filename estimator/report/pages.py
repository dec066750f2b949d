"""Self-contained HTML pages."""

import base64
from collections.abc import Iterable
from typing import Any

from jinja2 import ChoiceLoader, Environment, PackageLoader, StrictUndefined

from estimator.files.output import OutputFolder
from estimator.report.style import Plate, vector_file
from estimator.version import __version__


def write_page(
    output: OutputFolder, template: str, plates: Iterable[Plate], figure_format: str = "png", **values: Any
) -> None:
    """`template` is `package:file`, for a file in that package's folder of templates.

    The page embeds each figure as PNG, and a saved result shows that file again. Another format is written beside it.
    """
    package, template = template.split(":")
    for each in plates:
        output.write(f"figures/{each.name}.png", each.png)
        if figure_format != "png":
            output.write(f"figures/{each.name}.{figure_format}", vector_file(each.figure, figure_format))
    environment = Environment(
        loader=ChoiceLoader([PackageLoader(package), PackageLoader("estimator.report")]),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["base64"] = lambda data: base64.b64encode(data).decode()
    output.write("report.html", environment.get_template(template).render(version=__version__, **values))
