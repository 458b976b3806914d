"""Writing a job's report."""

import shlex
import sys
from typing import Any

from hsiscale.errors import redact
from hsiscale.storage.outputs import write_bytes


def write_report(target: str, **subject: Any) -> None:
    from hsiscale.reporting.page import ReportContent, render_page

    command = shlex.join(["hsiscale", *map(redact, sys.argv[1:])])
    write_bytes(target, render_page(ReportContent(facts={"Command": command}, **subject)))
