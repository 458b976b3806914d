"""The product beside its peers, on the same files and cores. Prints docs/performance.md's table."""

import argparse
import tempfile
from pathlib import Path

import hsiscale
from benchmarks import files, kernels, scenes
from benchmarks.measuring import best_time, hardware, header, row


def choosing(folder: Path) -> None:
    cube, labels = scenes.pines()[0], scenes.training_labels()
    fixed = hsiscale.Rank1FNN(width=3, whitening="mnf", decay=2e-4, hidden=144, smoothing=6)
    auto, one = (
        best_time(lambda m=m: m.fit(cube, labels), 2) for m in (hsiscale.Rank1FNN(), fixed)
    )
    work = "Automatic training, Indian Pines at 50 a class"
    row(
        work,
        "one fit with fixed settings",
        f"{auto:.1f} s",
        f"{one:.1f} s",
        f"{auto / one:.1f} of it",
        "15",
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts", nargs="*", help="kernels, forests, formats, training; all by default"
    )
    parser.add_argument("--side", type=int, default=4096, help="of the scenes in files")
    parser.add_argument("--folder", type=Path, help="for scratch files: 14 GB at the default side")
    arguments = parser.parse_args()
    print(hardware())
    header("Work", "Beside", "hsiscale", "Peer", "Ratio", "Target")
    with tempfile.TemporaryDirectory(dir=arguments.folder) as name:
        folder, side = Path(name), arguments.side
        parts = {
            "kernels": lambda: (kernels.prediction(folder), kernels.gradient(folder)),
            "forests": lambda: files.against_forests(folder, side),
            "formats": lambda: files.formats(folder, side),
            "training": lambda: (files.sparse_training(folder), choosing(folder)),
        }
        for part in arguments.parts or parts:
            parts[part]()


if __name__ == "__main__":
    main()
