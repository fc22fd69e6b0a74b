"""The report on a model."""

from .findings import Findings, investigate
from .missing import Missing
from .page import as_html, write_report
from .plain import as_document, as_text

__all__ = [
    "Findings",
    "Missing",
    "as_document",
    "as_html",
    "as_text",
    "investigate",
    "write_report",
]
