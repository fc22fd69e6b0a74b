"""The report on a model."""

from .findings import Findings, investigate
from .missing import Missing
from .page import as_html, write_report
from .plain import as_json, as_text

__all__ = ["Findings", "Missing", "as_html", "as_json", "as_text", "investigate", "write_report"]
