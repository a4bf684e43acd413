"""The results of drills, for people and as JUnit XML."""

from collections import Counter
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Final
from xml.etree import ElementTree as ET

from iocsuite.drills.runner import Outcome, Result
from iocsuite.userio.terminal import printable

_LABELS: Final[dict[Outcome, str]] = {"passed": "PASS", "failed": "FAIL", "error": "ERROR", "skipped": "SKIP"}
_ELEMENTS: Final = {"failed": "failure", "error": "error", "skipped": "skipped"}


def verdict(result: Result, verbose: bool = False) -> str:
    head = f"{_LABELS[result.outcome]:<6}{result.entry.name}"
    if result.outcome == "skipped":
        return printable(f"{head}: {result.problems[0]}")
    details = [*(result.log if verbose else ()), *result.problems]
    return printable("\n      ".join([f"{head} ({result.seconds:.1f} s)", *details]))


def summary(results: Sequence[Result]) -> str:
    counts = Counter(result.outcome for result in results)
    words = {"error": "could not be run to the end"}
    return ", ".join(f"{counts[key]} {words.get(key, key)}" for key in _LABELS if counts[key])


def junit(results: Sequence[Result]) -> bytes:
    """A suite for each file, and a case for each drill."""
    root = ET.Element("testsuites", _totals(results), name="iocsuite drills")
    for file in dict.fromkeys(result.entry.file for result in results):
        own = [result for result in results if result.entry.file == file]
        began = datetime.fromtimestamp(own[0].began, UTC).strftime("%Y-%m-%dT%H:%M:%S")
        suite = ET.SubElement(
            root, "testsuite", _totals(own), name=printable(own[0].entry.suite), timestamp=began
        )
        suite.extend(map(_case, own))
    ET.indent(root)
    document: bytes = ET.tostring(root, "utf-8", xml_declaration=True)
    return document + b"\n"


def _totals(results: Sequence[Result]) -> dict[str, str]:
    counts = Counter(result.outcome for result in results)
    return {
        "tests": str(len(results)),
        "failures": str(counts["failed"]),
        "errors": str(counts["error"]),
        "skipped": str(counts["skipped"]),
        "time": f"{sum(result.seconds for result in results):.3f}",
    }


def _case(result: Result) -> ET.Element:
    name, drill = result.entry.name, result.entry.drill
    case = ET.Element(
        "testcase",
        name=printable(name),
        classname=printable(result.entry.suite),
        time=f"{result.seconds:.3f}",
    )
    if result.outcome in _ELEMENTS:
        problem = ET.SubElement(case, _ELEMENTS[result.outcome], message=printable(result.problems[0]))
        problem.text = printable("\n".join(result.problems))
    ET.SubElement(case, "system-out").text = printable("\n".join([drill.description, *result.log]).strip())
    return case
