"""The product beside its peers, on the same files and cores. Prints docs/performance.md's table."""

import argparse
import tempfile
from pathlib import Path

from benchmarks import files, finishing, whole_job
from benchmarks.measuring import hardware, header


def in_memory(folder: Path) -> None:
    from benchmarks import kernels  # It alone needs PyTorch and ONNX Runtime.

    kernels.prediction(folder)
    kernels.gradient(folder)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help="those of docs/performance.md; all by default")
    parser.add_argument("--side", type=int, default=4096, help="of the scenes in files")
    parser.add_argument("--folder", type=Path, help="for scratch files: 14 GB at the default side")
    parser.add_argument("--release", default="d2d75a6", help="the commit to compare with")
    arguments = parser.parse_args()
    print(hardware())
    header("Work", "Beside", "hsiscale", "Peer", "Ratio")
    with tempfile.TemporaryDirectory(dir=arguments.folder) as name:
        folder, side = Path(name), arguments.side
        parts = {
            "classify": lambda: whole_job.classify(folder, arguments.release),
            "predict": lambda: whole_job.predict(folder, arguments.release, side),
            "polygons": lambda: whole_job.many_polygons(folder),
            "live": lambda: whole_job.live_map(folder, arguments.release),
            "finishing": lambda: finishing.large_maps(folder),
            "kernels": lambda: in_memory(folder),
            "forests": lambda: files.against_forests(folder, side),
            "formats": lambda: files.formats(folder, side),
            "clusters": lambda: files.clusters(folder, side),
            "training": lambda: files.sparse_training(folder),
        }
        for part in arguments.parts or parts:
            parts[part]()


if __name__ == "__main__":
    main()
