"""The report on a model."""

from .findings import Findings, as_text
from .investigation import investigate
from .json_document import as_document
from .missing import Missing
from .page import as_html, write_report

__all__ = [
    "Findings",
    "Missing",
    "as_document",
    "as_html",
    "as_text",
    "investigate",
    "write_report",
]
