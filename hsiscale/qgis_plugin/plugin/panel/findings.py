"""What is known of the labels and of the map, as HTML. Users' text is escaped."""

from __future__ import annotations

from collections.abc import Iterator
from html import escape

from ..process import JsonObject

SUSPECT_SCHEME = "suspect"  # Of a link, whose path is the suspect's place in the list.
_MOST_LISTED = 4


def of_labels(findings: JsonObject) -> Iterator[str]:
    accuracy = findings.get("accuracy")
    if accuracy:
        yield "Estimated accuracy <b>{:.0%}</b>, likely {:.0%} to {:.0%}.".format(
            accuracy["overall_accuracy"], *accuracy["interval"]
        )
        if accuracy["untested"]:
            yield f"Not yet tested: {escape(', '.join(accuracy['untested']))}. Label another place."
    elif findings:
        yield "There is no estimate until two classes have several labels."
    for number, suspect in enumerate(findings.get("suspects", [])[:_MOST_LISTED]):
        text = escape(f"A label of {suspect['class']} looks like {suspect['looks_like']}")
        yield f'<a href="{SUSPECT_SCHEME}:{number}">{text}</a>.'
    for pair in findings.get("confused_pairs", [])[:_MOST_LISTED]:
        names = escape(" and ".join(pair["classes"]))
        yield f"{names} are often confused. Label more of each, or merge them."


def of_score(score: JsonObject) -> Iterator[str]:
    if score:
        yield "Measured accuracy <b>{:.0%}</b>, with a 95% interval of {:.0%} to {:.0%}.".format(
            score["overall_accuracy"], *score["interval"]
        )
    else:
        yield "The accuracy appears once each class of the map has come up."


def of_check(checked: JsonObject) -> Iterator[str]:
    """Yield the accuracy, the areas, and a link to the report."""
    if not checked:
        return
    (accuracy,) = of_score(checked)
    link = f'<a href="{escape(checked["report"])}">Open the report</a>.'
    yield f"“{escape(checked['name'])}”: {accuracy} {link}"
    digits = 1 if sum(entry.get("area_ha") or 0 for entry in checked["classes"]) > 50 else 4
    rows = [
        f"<tr><td>{escape(entry['name'])}&nbsp;&nbsp;</td><td align=right>"
        f"{entry['area_ha']:,.{digits}f} ± {entry['area_ha_ci95']:,.{digits}f} ha</td></tr>"
        for entry in checked["classes"]
        if entry.get("area_ha_ci95") is not None
    ]
    yield f"<table>{''.join(rows)}</table>"
