"""Writing a job's report."""

from contextlib import suppress
from dataclasses import replace

from hsiscale import wording
from hsiscale.engine.progress import stage
from hsiscale.errors import shown_warnings
from hsiscale.reporting.content import ReportContent
from hsiscale.storage.outputs import write_bytes
from hsiscale.storage.paths import open_binary
from hsiscale.targets import TARGETS, target_of_map

_HEAD_BYTES = 1024


def write_report(destination: str, content: ReportContent) -> None:
    """Write a page, with the warnings and the command line of any command that is running."""
    # Imported late, so that a run without a report does not wait for Matplotlib.
    from hsiscale.reporting.page import render_page

    content = replace(content, warnings=shown_warnings.get(), command=wording.command_line)
    with stage("Writing the report", 1) as advance:
        sections = (
            target_of_map(content.maps[0].raster).map_section(content) if content.maps else {}
        )
        if assessment := content.assessment:
            sections |= TARGETS[assessment._target].accuracy_section(assessment)
        write_bytes(destination, render_page(content, sections))
        advance()


def is_report_of(job: str, path: str) -> bool:
    with suppress(OSError), open_binary(path) as file:
        return job.encode() in file.read(_HEAD_BYTES)
    return False
