"""The command line: arguments, progress and exit codes. It imports the numeric stack late."""

import os


def main() -> None:
    # Jobs supply the threads; a pool of BLAS's own would only cost time to start.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from hsiscale.cli.commands import app

    app(prog_name="hsiscale")
