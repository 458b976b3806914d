"""The kernels' cache, as real processes find it."""

import os
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from hsiscale import kernels
from hsiscale.kernels.rehearsal import REHEARSALS

pytestmark = pytest.mark.starts_python

MULTIPLY = """
import logging, numpy as np
from hsiscale.kernels.product import multiply
logging.basicConfig(level=logging.INFO)
assert multiply(np.full((3, 5), 2.0), np.ones((5, 4))).sum() == 120
"""


def compiles(before="", **variables):
    """Run a kernel in a new process, and return whether it had to be compiled."""
    environment = os.environ | {"NUMBA_CACHE_DIR": os.path.abspath("cache"), **variables}
    line = [sys.executable, "-B", "-c", before + MULTIPLY]
    done = subprocess.run(line, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return "Compiling" in done.stderr


def zeroed_in_the_middle(content):
    middle = len(content) // 2
    return content[:middle] + bytes(64) + content[middle + 64 :]


def test_a_damaged_entry_is_compiled_again_and_mended():
    assert compiles()
    for pattern, damage in [("*.nbc", zeroed_in_the_middle), ("*.nbi", lambda content: b"")]:
        (file,) = Path("cache").glob(pattern)
        file.write_bytes(damage(file.read_bytes()))
        assert compiles()
    assert not compiles()


def test_a_full_disk_costs_only_time():
    pytest.importorskip("resource", reason="only POSIX can limit a file's size")
    assert compiles("import resource\nresource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))")
    assert not list(Path("cache").glob("*.nbc*"))


def test_two_processors_share_a_cache_that_is_then_read_only():
    assert compiles()
    assert compiles(NUMBA_CPU_NAME="generic")
    read_only = """
import sys
def refuse(event, arguments):
    if event == "open" and str(arguments[1]).strip("b") != "r" and "cache" in str(arguments[0]):
        raise PermissionError(13, "Read-only file system")
sys.addaudithook(refuse)
"""
    assert not compiles(read_only)
    assert not compiles(read_only, NUMBA_CPU_NAME="generic")


def test_processes_that_start_together_compile_once_between_them():
    with ThreadPoolExecutor(3) as pool:
        assert sum(pool.map(compiles, [""] * 3)) == 1


def test_after_the_command_compile_no_job_compiles(files):
    def told(*arguments):
        line = [sys.executable, "-m", "hsiscale", *arguments]
        environment = os.environ | {"NUMBA_CACHE_DIR": os.path.abspath("cache")}
        return subprocess.run(line, env=environment, capture_output=True, text=True, check=True)

    told("compile")
    entries = sorted(Path("cache").iterdir())
    job = ["scene.tif", "--labels", "labels.tif", "--iterations", "2", "--overwrite"]
    told("classify", *job, "-o", "map.tif", "--dissimilarity", "unlike.tif")
    told("classify", *job, "-o", "map.tif", "--preset", "paper", "--no-estimate")
    told("unmix", *job, "-o", "fractions.tif")
    assert sorted(Path("cache").iterdir()) == entries


def test_every_kernel_has_a_rehearsal():
    sources = "".join(
        path.read_text("utf-8") for path in Path(kernels.__file__).parent.glob("*.py")
    )
    assert set(re.findall(r"@kernel\ndef (\w+)", sources)) == set(REHEARSALS)
