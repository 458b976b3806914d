"""The command line: arguments, progress and exit codes. It imports the numeric stack late."""

import gc
import os
import sys


def main() -> None:
    # Jobs supply the threads; a pool of BLAS's own would only cost time to start.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from hsiscale.cli.commands import app
    from hsiscale.cli.streams import tolerate_any_encoding
    from hsiscale.shells import from_windows_shell

    tolerate_any_encoding()
    if sys.platform == "win32":
        sys.argv[1:] = from_windows_shell(sys.argv[1:])

    # Imports make many objects and no garbage; searching them would add a fifth to a short run.
    gc.set_threshold(100_000)
    try:
        # Typer would put the files of this folder in place of the pattern in `--layer "*"`.
        app(prog_name="hsiscale", windows_expand_args=False)
    finally:
        gc.freeze()  # Nor need they be searched on the way out.
