"""Writing a job's report."""

import shlex
import sys
from collections.abc import Mapping
from typing import TYPE_CHECKING

from hsiscale.engine.progress import stage
from hsiscale.errors import redact, shown_warnings
from hsiscale.storage.outputs import write_bytes

if TYPE_CHECKING:
    from hsiscale.assessment.result import Accuracy
    from hsiscale.model.trained import Model
    from hsiscale.prediction.maps import Prediction
    from hsiscale.scenes.scene import Scene


def write_report(
    target: str,
    *,
    title: str,
    model: "Model | None" = None,
    assessment: "Accuracy | None" = None,
    prediction: "Prediction | None" = None,
    class_map: "Scene | None" = None,
    pixel_counts: Mapping[int, int] | None = None,
    remark: str = "",
) -> None:
    """Write a page with the parts that are given, and the command that is running."""
    # Imported late, so that a run without a report does not wait for Matplotlib.
    from hsiscale.reporting.content import ReportContent
    from hsiscale.reporting.page import render_page

    command = shlex.join(["hsiscale", *map(redact, sys.argv[1:])])
    content = ReportContent(
        title=title,
        model=model,
        assessment=assessment,
        prediction=prediction,
        class_map=class_map,
        pixel_counts=pixel_counts,
        remark=remark,
        warnings=shown_warnings.get(),
        facts={"Command": command},
    )
    with stage("Writing the report", 1) as advance:
        write_bytes(target, render_page(content))
        advance()
