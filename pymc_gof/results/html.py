"""Render stored results as HTML, from the Jinja templates in ``templates/``.

Autoescaping keeps the user's names and labels from being parsed as markup. The caller passes the
figure in, because this subpackage does not import `pymc_gof.plots`.
"""

import base64
from typing import Any, NamedTuple

import jinja2
import xarray as xr

from pymc_gof.results import check_text, text

_TEMPLATE_ENVIRONMENT = jinja2.Environment(
    loader=jinja2.PackageLoader("pymc_gof.results"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    keep_trailing_newline=True,
)


class EmbeddedFigure(NamedTuple):
    """An image to embed in an HTML report.

    Attributes
    ----------
    png : bytes
        The contents of a PNG file.
    alt_text : str
        The description for readers who cannot see the image.
    """

    png: bytes
    alt_text: str

    @property
    def data_uri(self) -> str:
        """The image as the value of a ``src`` attribute."""
        return f"data:image/png;base64,{base64.b64encode(self.png).decode()}"


def render_test_html(dataset: xr.Dataset) -> str:
    """Render a test as an HTML fragment for a notebook.

    Parameters
    ----------
    dataset : xarray.Dataset
        A stored test.

    Returns
    -------
    str
        One ``<div>`` element. It includes the summary table if there are several tests.
    """
    return _render_template(
        "test.html",
        dataset,
        title=text.METHOD_TITLES[dataset.attrs["method"]],
        header=text.build_test_header(dataset),
        summary=text.build_display_summary(dataset) if "test" in dataset.dims else None,
        format_float="{:.4g}".format,
    )


def render_check_html(
    dataset: xr.Dataset, figure: EmbeddedFigure | str, *, standalone: bool = False
) -> str:
    """Render a check as HTML.

    Parameters
    ----------
    dataset : xarray.Dataset
        A stored check.
    figure : EmbeddedFigure or str
        The check's figure, or a message that says why there is none.
    standalone : bool
        If True, return a complete document; otherwise one ``<div>`` element for a notebook.

    Returns
    -------
    str
    """
    summary = check_text.build_check_summary(dataset).drop(columns=["finding", "remedy"])
    if summary["variable"].nunique() == 1:  # the header already names the variable
        summary = summary.drop(columns="variable")
    consequences = check_text.build_consequences_table(dataset)
    return _render_template(
        "check_page.html" if standalone else "check.html",
        dataset,
        title=check_text.CHECK_REPORT_TITLE,
        header=check_text.build_check_header(dataset),
        verdict=check_text.describe_check_verdict(dataset),
        findings=check_text.format_findings_with_advice(dataset),
        footer=check_text.format_check_footer(dataset),
        consequences=consequences.rename_axis("quantity").reset_index(),
        figure=figure,
        summary=summary.rename(columns=lambda name: name.replace("_", " ")),
        paragraph=check_text.format_check_paragraph(dataset),
        seed=dataset.attrs["seed"],
        versions=[f"pymc-gof {dataset.attrs['pymc_gof_version']}", dataset.attrs["versions"]],
        format_float="{:z.3g}".format,
    )


def _render_template(name: str, dataset: xr.Dataset, **context: Any) -> str:
    """Render the template `name` with `context` and the caveats stored in `dataset`."""
    warnings, notes = text.split_caveat_messages(dataset)
    return _TEMPLATE_ENVIRONMENT.get_template(name).render(context, warnings=warnings, notes=notes)
