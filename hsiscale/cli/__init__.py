"""The command line: arguments, progress and exit codes. It imports the numeric stack late."""

import gc
import os


def main() -> None:
    # Jobs supply the threads; a pool of BLAS's own would only cost time to start.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from hsiscale.cli.commands import app
    from hsiscale.cli.streams import tolerate_any_encoding

    tolerate_any_encoding()

    # Imports make many objects and no garbage; searching them would add a fifth to a short run.
    gc.set_threshold(100_000)
    try:
        app(prog_name="hsiscale")
    finally:
        gc.freeze()  # Nor need they be searched on the way out.
