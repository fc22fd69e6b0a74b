"""Findings as JSON."""

import importlib.metadata
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

from ..io.values import json_object
from ..simulation import Run
from ..thresholds import Estimate, Threshold, Verification
from .critical_values import CriticalValue, CriticalValues
from .findings import Findings, summary_statistics, verdict_sentence
from .missing import Missing

if TYPE_CHECKING:
    from ..analysis import StationaryLaw

T = TypeVar("T")
_Fields = dict[str, object]


def as_document(title: str, findings: Findings) -> _Fields:
    """The findings, for JSON. A part may be `{"missing": reason}`, and infinity is null."""
    document = {
        "title": title,
        **_growth(findings.threshold, findings.r0),
        "sentence": verdict_sentence(findings),
        "verification": _part(findings.verification, verification_fields),
        "regimes": _part(
            findings.by_regime, lambda alone: [{"name": k, **_growth(*v)} for k, v in alone.items()]
        ),
        "sensitivity": _part(
            findings.sensitivity,
            lambda slopes: [{"name": k, **_estimate(v)} for k, v in slopes.items()],
        ),
        "critical": _part(findings.crossings, _critical_values),
        "simulation": _part(findings.run, _simulation),
        "endemic_law": _part(findings.law, _distribution),
        "seed": findings.seed,
        "version": importlib.metadata.version("jaxepi"),
    }
    return json_object(document)


def _part(found: T | Missing, fields: Callable[[T], object]) -> object:
    return {"missing": found.reason} if isinstance(found, Missing) else fields(found)


def _estimate(estimate: Estimate) -> _Fields:
    return {"value": estimate.value, "error": estimate.error, "method": estimate.method}


def threshold_fields(rate: Threshold) -> _Fields:
    """The result of `threshold`."""
    return {
        "threshold": rate.value,
        "error": rate.error,
        "method": rate.method,
        "verdict": rate.verdict,
    }


def verification_fields(check: Verification) -> _Fields:
    """The result of `verify`."""
    return {"slope": _estimate(check.slope), "agrees": check.agrees}


def _growth(rate: Threshold | Missing, r0: Estimate | Missing) -> _Fields:
    if isinstance(rate, Missing):
        fields = dict.fromkeys(["threshold", "error", "method", "verdict"])
        fields["missing"] = rate.reason
    else:
        fields = threshold_fields(rate)
    return {**fields, "r0": _part(r0, _estimate)}


def _critical_values(found: CriticalValues) -> _Fields:
    def fields(value: CriticalValue) -> _Fields:
        return _estimate(value.critical) | {"now": value.now, "factor": value.factor}

    searched = {name: _part(each, fields) for name, each in found.searched.items()}
    return {"searched": searched, "idle": found.idle, "skipped": found.skipped}


def _simulation(run: Run) -> _Fields:
    limits = run.describe_limits()
    return {"paths": len(run.regime), "horizon": run.ts[-1], "dt": run.dt, "limits": limits}


def _distribution(endemic: "StationaryLaw") -> _Fields:
    rows = {
        name: {statistic: _estimate(value) for statistic, value in row.items()}
        for name, row in summary_statistics(endemic).items()
    }
    return {"compartments": rows, "notes": endemic.notes}
