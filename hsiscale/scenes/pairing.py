"""Which scene a mask is named after, where no coordinates tell."""

from collections.abc import Sequence

from hsiscale.scenes.band_names import words_in
from hsiscale.scenes.scene import Scene
from hsiscale.storage.archives import readable_path
from hsiscale.storage.paths import stem_of


def short_path(path: str) -> str:
    """Return a file's name without its ending, and then that of its folder."""
    folder = readable_path(path).replace("\\", "/").split("/")[-2:-1]
    return " ".join([stem_of(path), *folder])


def named_after(path: str, scenes: Sequence[Scene]) -> int | None:
    """Return the index of the one scene whose own words are all in the name of this file.

    A scene's own words are those that not all the scenes have. Folders count if names do not tell.
    """
    for name_of in (stem_of, short_path):
        names = [
            set(words_in(name_of(scene.files[0]))) if scene.files else set() for scene in scenes
        ]
        shared = set.intersection(*names)
        words = set(words_in(name_of(path)))
        fitting = {n: len(name) for n, name in enumerate(names) if name and name - shared <= words}
        # Of `leaf` and `leaf_2`, the first has no word of its own, so all of it must be there.
        fitting = {n: size for n, size in fitting.items() if names[n] - shared or shared <= words}
        longest = [n for n, size in fitting.items() if size == max(fitting.values())]
        if len(longest) == 1:
            return longest[0]
    return None
