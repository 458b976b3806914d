import os
import subprocess
import sys
from pathlib import Path

import psutil
import pytest


@pytest.fixture(autouse=True)
def own_programs(monkeypatch):
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")


@pytest.fixture
def start():
    """Starts processes, each with a log of its own, and ends them and their children afterwards."""
    started = []

    def start(*command, **options):
        log = Path(f"process-{len(started)}.log").absolute()
        with open(log, "w") as file:
            started.append(
                psutil.Popen(
                    list(map(str, command)), stdout=file, stderr=subprocess.STDOUT, **options
                )
            )
        started[-1].log = log
        return started[-1]

    yield start
    for process in reversed(started):
        print(process.log.read_text()[-3000:])
        if process.poll() is None:
            for member in (process, *process.children(recursive=True)):
                if member.is_running():
                    member.kill()
            process.wait()
