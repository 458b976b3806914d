"""Commits of this repository as users have them: each in an environment with no extras."""

import subprocess
import sys
from functools import cache
from pathlib import Path
from typing import NamedTuple

_REPOSITORY = Path(__file__).parents[1]


class Installation(NamedTuple):
    commit: str
    source: Path
    program: Path


@cache
def installed(folder: Path, commit: str) -> Installation:
    source, environment = folder / f"source-{commit}", folder / f"environment-{commit}"
    for line in (
        ["git", "clone", "--quiet", "--no-checkout", _REPOSITORY, source],
        ["git", "-C", source, "checkout", "--quiet", commit],
        [sys.executable, "-m", "venv", environment],
        [environment / "bin/python", "-m", "pip", "install", "--quiet", source],
    ):
        subprocess.run(line, check=True)
    return Installation(commit, source, environment / "bin/hsiscale")
