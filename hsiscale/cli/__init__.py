"""The command line: arguments, progress and exit codes. It imports the numeric stack late."""

import gc
import sys

from hsiscale.cli.starting import start_quickly


def main() -> None:
    start_quickly()
    from hsiscale.cli.commands import make_app
    from hsiscale.cli.starting import tolerate_any_encoding
    from hsiscale.wording import from_windows_shell

    tolerate_any_encoding()
    if sys.platform == "win32":
        sys.argv[1:] = from_windows_shell(sys.argv[1:])

    try:
        # Click would put the files of this folder in place of the pattern in `--layer "*"`.
        make_app(sys.argv[1:2])(prog_name="hsiscale", windows_expand_args=False)
    finally:
        gc.freeze()  # Nothing need be searched for garbage on the way out.
