import os
import subprocess
import sys

from tests.samples import ROOT


def test_the_kernels_are_right_on_a_processor_with_no_wide_vectors(tmp_path):
    plain = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": "", "NUMBA_CACHE_DIR": tmp_path}
    line = [sys.executable, "-m", "pytest", "-m", "not starts_python", "tests/kernels"]
    assert subprocess.run(line, cwd=ROOT, env=os.environ | plain).returncode == 0
