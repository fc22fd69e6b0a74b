"""Findings as text for a terminal, and as JSON."""

import importlib.metadata
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from ..printing import format_numbers
from ..simulation import Run
from ..thresholds import Estimate, Threshold, Verification
from .crossings import CriticalValue, CriticalValues
from .findings import Findings
from .growth import Growth
from .missing import Missing

if TYPE_CHECKING:
    from ..analysis import StationaryLaw


def verdict_sentence(findings: Findings) -> str:
    """What λ means, in words."""
    rate, unit = findings.threshold, findings.time_unit or "units of time"
    if isinstance(rate, Missing):
        return rate.reason
    if rate.verdict == "undecided":
        return "λ is too close to zero to say whether a rare infection dies out."
    time = format(float(f"{math.log(2) / abs(float(rate)):.3g}"), "g")
    if rate.verdict == "extinction":
        return f"A rare infection dies out, halving every {time} {unit} in the long run."
    return f"A rare infection spreads, doubling every {time} {unit} while it is rare."


def second_opinion(findings: Findings) -> tuple[str, bool]:
    """What a simulation says of λ, and whether that is a disagreement."""
    check = findings.verification
    return (
        (check.reason, False)
        if isinstance(check, Missing)
        else (check.conclusion, not check.agrees)
    )


def law_summary(law: "StationaryLaw") -> dict[str, dict[str, Estimate]]:
    """The statistics of each compartment that has a law."""
    return {
        name: {"mean": law.mean(name), "std": law.std(name)}
        | {f"{level:.0%}": law.quantile(name, level) for level in (0.05, 0.5, 0.95)}
        for name in law.names
    }


def as_text(title: str, findings: Findings) -> str:
    """Every finding that is not a picture."""
    rate, lines = findings.threshold, []
    if isinstance(rate, Missing):
        lines += [f"{title}: {rate} {rate.advice}".rstrip()]
    else:
        lines += [f"{title}: {rate!r}", verdict_sentence(findings), _r0_text(findings.r0)]
        opinion, disagrees = second_opinion(findings)
        lines = [f"Warning: {opinion}", *lines] if disagrees else [*lines, opinion]

    def section(heading: str, part: Any, rows: Callable[[Any], list[str]]) -> None:
        body = [part.reason] if isinstance(part, Missing) else rows(part) or ["There are none."]
        lines.extend(["", heading, *(f"  {row}" for row in body)])

    section(
        "Each regime alone",
        findings.by_regime,
        lambda alone: [f"regime {name}: {_growth_text(each)}" for name, each in alone.items()],
    )
    section(
        "Derivatives (a list has one value per regime)",
        findings.sensitivity,
        lambda slopes: _aligned({f"∂λ/∂{name}": f"= {slope:}" for name, slope in slopes.items()}),
    )
    section("Critical values, one parameter at a time", findings.crossings, _crossings_text)
    section(
        "Means under the endemic law",
        findings.law,
        lambda law: [*_aligned({name: f"{law.mean(name):}" for name in law.names}), *law.notes],
    )
    if isinstance(findings.run, Missing):
        section("Paths", findings.run, list)
    return "\n".join(lines)


def _r0_text(r0: Estimate | Missing) -> str:
    return r0.reason if isinstance(r0, Missing) else f"R0 = {r0!r}"


def _growth_text(growth: Growth) -> str:
    rate = growth.threshold
    return rate.reason if isinstance(rate, Missing) else f"{rate!r}, {_r0_text(growth.r0)}"


def _crossings_text(crossings: CriticalValues) -> list[str]:
    def outcome(found: CriticalValue | Missing) -> str:
        if isinstance(found, Missing):
            return found.reason
        return f"{found.critical:}, from {format_numbers(found.now)}"

    rows = _aligned({name: outcome(found) for name, found in crossings.searched.items()})
    others = ", ".join(crossings.idle + crossings.skipped)
    return rows + [f"Not searched: {others}."] * bool(others)


def _aligned(rows: dict[str, str]) -> list[str]:
    width = max(map(len, rows), default=0)
    return [f"{name:<{width}} {text}" for name, text in rows.items()]


def as_document(title: str, findings: Findings) -> dict[str, Any]:
    """The findings, for JSON. A part may be `{"missing": reason}`, and infinity is null."""

    def part(found: Any, form: Callable[[Any], Any]) -> Any:
        return {"missing": found.reason} if isinstance(found, Missing) else form(found)

    def growth(rate: Threshold | Missing, r0: Estimate | Missing) -> dict[str, Any]:
        if isinstance(rate, Missing):
            fields = dict.fromkeys(["threshold", "error", "method", "verdict"])
            fields["missing"] = rate.reason
        else:
            fields = {"threshold": float(rate), "error": _numbers(rate.error)}
            fields |= {"method": rate.method, "verdict": rate.verdict}
        return fields | {"r0": part(r0, _estimate)}

    def crossing(found: CriticalValue) -> dict[str, Any]:
        return _estimate(found.critical) | {"now": _numbers(found.now), "factor": found.factor}

    def crossings(found: CriticalValues) -> dict[str, Any]:
        searched = {name: part(each, crossing) for name, each in found.searched.items()}
        return {"searched": searched, "idle": found.idle, "skipped": found.skipped}

    def paths(run: Run) -> dict[str, Any]:
        size = {"paths": len(run.regime), "horizon": float(run.ts[-1]), "dt": float(run.dt)}
        return size | {"limits": run.describe_limits()}

    def law(law: "StationaryLaw") -> dict[str, Any]:
        rows = {n: {k: _estimate(v) for k, v in row.items()} for n, row in law_summary(law).items()}
        return {"compartments": rows, "notes": law.notes}

    return {
        "title": title,
        **growth(findings.threshold, findings.r0),
        "sentence": verdict_sentence(findings),
        "verification": part(findings.verification, verification_fields),
        "regimes": part(
            findings.by_regime, lambda alone: [{"name": k, **growth(*v)} for k, v in alone.items()]
        ),
        "sensitivity": part(
            findings.sensitivity,
            lambda slopes: [{"name": k, **_estimate(v)} for k, v in slopes.items()],
        ),
        "critical": part(findings.crossings, crossings),
        "simulation": part(findings.run, paths),
        "endemic_law": part(findings.law, law),
        "seed": findings.seed,
        "version": importlib.metadata.version("jaxepi"),
    }


def verification_fields(check: Verification) -> dict[str, Any]:
    """The result of `verify`, for JSON."""
    return {"slope": _estimate(check.slope), "agrees": check.agrees}


def _estimate(estimate: Estimate) -> dict[str, Any]:
    value, error = _numbers(estimate.value), _numbers(estimate.error)
    return {"value": value, "error": error, "method": estimate.method}


def _numbers(values: Any) -> Any:
    values = np.asarray(values, float)
    return np.where(np.isfinite(values), values.astype(object), np.array(None)).tolist()
