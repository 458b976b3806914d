"""Which scene a mask is named after, where no coordinates tell."""

from collections.abc import Sequence

from hsiscale.scenes.band_names import words_in
from hsiscale.scenes.scene import Scene
from hsiscale.storage.archives import readable_path
from hsiscale.storage.paths import stem_of

_MOST_FOLDERS = 3  # As in plant_a/scan/capture/cube.hdr.


def short_path(path: str, folders: int = 1) -> str:
    """Return a file's name without its ending, and then those of the folders round it."""
    around = readable_path(path).replace("\\", "/").split("/")[-2::-1]
    return " ".join([stem_of(path), *around[:folders]])


def named_after(path: str, scenes: Sequence[Scene]) -> int | None:
    """Return the index of the one scene whose name is in that of this file.

    Failing that, the words that tell it from the other scenes will do, and then its folders.
    """
    files = [scene.files[0] if scene.files else scene.stem for scene in scenes]
    for folders in range(_MOST_FOLDERS + 1):
        names = [words_in(short_path(file, folders)) for file in files]
        words = words_in(short_path(path, folders))
        shared = set.intersection(*map(set, names))
        whole = [
            n for n, name in enumerate(names) if f" {' '.join(name)} " in f" {' '.join(words)} "
        ]
        in_part = [n for n, name in enumerate(names) if set() < set(name) - shared <= set(words)]
        for fitting in (whole, in_part):
            longest = [n for n in fitting if len(names[n]) == max(len(names[m]) for m in fitting)]
            if len(longest) == 1:
                return longest[0]
    return None
