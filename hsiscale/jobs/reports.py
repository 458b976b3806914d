"""Writing a job's report."""

import shlex
import sys
from typing import Any

from hsiscale.errors import redact
from hsiscale.io.outputs import write_bytes


def write_report(target: str, **subject: Any) -> None:
    from hsiscale.assessment.report import Subject, page

    command = shlex.join(["hsiscale", *map(redact, sys.argv[1:])])
    write_bytes(target, page(Subject(facts={"Command": command}, **subject)))
