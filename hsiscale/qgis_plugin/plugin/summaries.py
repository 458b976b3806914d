"""Results for people, in the algorithm's log."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

from qgis.core import QgsProcessingFeedback

from .process import JsonObject

_LISTED_SUSPECTS = 5


def log_classification(feedback: QgsProcessingFeedback, result: JsonObject) -> None:
    suspects = result.get("suspects", [])
    for suspect in suspects[:_LISTED_SUSPECTS]:
        feedback.pushWarning(
            f"Feature {suspect['fid']} is labelled {suspect['class']}, but looks like "
            f"{suspect['looks_like']}."
        )
    if len(suspects) > _LISTED_SUSPECTS:
        feedback.pushWarning(f"The layer of suspect labels has all {len(suspects)}.")
    for pair in result.get("confused_pairs", []):
        first, second = pair["classes"]
        feedback.pushWarning(
            f"{first} and {second} are hard to tell apart: {pair['share']:.0%} are taken for each "
            "other. Add labels of each, or merge them."
        )
    accuracy = result.get("accuracy")
    if accuracy:
        low, high = accuracy["interval"]
        feedback.pushInfo(
            f"Estimated overall accuracy of the map: {accuracy['overall_accuracy']:.0%} "
            f"(likely {low:.0%} to {high:.0%}). To measure it, use Draw a sample and Assess. "
            f"Mean per class, on held-out labels: {accuracy['mean_class_accuracy']:.0%}."
        )
        for name in accuracy["untested"]:
            feedback.pushWarning(f"{name} was not tested. Give it a second polygon or group.")
    if result.get("accuracy_remark"):
        # What follows is the same advice as commands to type.
        remark, _, _ = result["accuracy_remark"].partition(" To measure it")
        feedback.pushInfo(remark)


def log_assessment(feedback: QgsProcessingFeedback, result: JsonObject) -> None:
    for entry in result["classes"]:
        line = (
            f"{entry['name']}: user's accuracy {_percent(entry['users_accuracy'])}, "
            f"producer's {_percent(entry['producers_accuracy'])}"
        )
        if entry.get("area_ha_ci95") is not None:
            line += f", area {entry['area_ha']:,.2f} ± {entry['area_ha_ci95']:,.2f} ha"
        feedback.pushInfo(line)
    interval = result["interval"]
    bounds = " (95% interval {:.1%} to {:.1%})".format(*interval) if interval else ""
    feedback.pushInfo(f"Overall accuracy {result['overall_accuracy']:.1%}{bounds}.")
    feedback.pushInfo(result["method"])


def log_errors(feedback: QgsProcessingFeedback, errors: JsonObject) -> None:
    for entry in errors["classes"]:
        line = (
            f"{entry['name']}: mean error {100 * entry['mean_absolute_error']:.1f} points, "
            f"bias {100 * entry['bias']:+.1f}"
        )
        feedback.pushInfo(
            line + (f", area {entry['area_ha']:,.2f} ha" if "area_ha" in entry else "")
        )
    feedback.pushInfo(f"Mean absolute error {100 * errors['mean_absolute_error']:.1f} points.")
    feedback.pushInfo(errors["method"])


def log_value_errors(feedback: QgsProcessingFeedback, errors: JsonObject) -> None:
    for entry in errors["quantities"]:
        line = "{name}: RMSE {rmse:.3g}, bias {bias:+.3g}".format(**entry)
        feedback.pushInfo(line + ("" if entry["r2"] is None else f", R² {entry['r2']:.2f}"))
    feedback.pushInfo(errors["method"])


def log_sample(feedback: QgsProcessingFeedback, result: JsonObject) -> None:
    if result["stratified"]:
        advice = f"Fill in each one's {', '.join(result['fields'])}, and run Assess."
    else:
        advice = "Add labels at those where you can tell, and make the map again."
    feedback.pushInfo(f"Drew {result['points']:,} points. {advice}")


def log_report(feedback: QgsProcessingFeedback, outputs: Mapping[str, object]) -> None:
    if "REPORT" in outputs:
        address = Path(str(outputs["REPORT"])).as_uri()
        feedback.pushInfo(f"The Results Viewer has a link to the report, {address}")


def _percent(value: float | None) -> str:
    return "unknown" if value is None else f"{value:.1%}"
