"""This module shows a result or a study as a table in a notebook."""

from hubloop.report.contents import contents
from hubloop.report.model import Reportable
from hubloop.report.rendering import render


def table_html(outcome: Reportable) -> str:
    """Return the report's conclusion and its key table as HTML."""
    page, _ = contents(outcome)
    table = next(table for section in page.sections for table in section.tables if table.is_key)
    return render("notebook.html", page=page, table=table)
