"""Finding one list of bands in another by their names, and by the names of their files.

A name is reduced to a key, so that `B02`, `b2` and `T33UUU_20210527_B02_10m` can be told to be
one band. The keys of all the bands of a list, made in one way, are a clue.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

from hsiscale.bands import Band, split_source
from hsiscale.errors import listed

Key = tuple[str, ...]

# Such as `3`, `band_3`, or `Resize (Band 3:scene.img)` as ENVI writes.
_JUST_A_NUMBER = re.compile(
    r"(?:band|layer|channel)?[ _]*(?P<alone>\d{1,6})$|.*\(band (?P<in_history>\d{1,6})[:)]",
    re.IGNORECASE,
)
_BAND_CODE = re.compile(r"b\d+a?")
# What changes from one acquisition to the next: dates and times, satellites, orbits, baselines.
_OF_AN_ACQUISITION = re.compile(r".*\d{6}.*|(19|20)\d\d|s[12][a-d]|l[ceot]0\d|r\d{3}|n\d{4}")
_PLACE_IN_FILE = "#"  # Marks the word of a key that is a band's number in its file.


@dataclass(frozen=True)
class NameMatch:
    """What the names say about where the wanted bands are. With no clue, it says nothing.

    Attributes:
        places: For each band that is needed, its index among those offered, if all were found.
        own_names: Whether the bands' own names said so, and not those of their files.
        guessed: Whether one list has only numbers, which were taken for places in the other.
        doubt: How the names differ, if not all were found.
        conflict: Whether they differ so that taking the bands in order would surely be wrong.
    """

    places: list[int] | None = None
    own_names: bool = False
    guessed: bool = False
    doubt: str | None = None
    conflict: bool = False


class _Clue(NamedTuple):
    """A key for each band, and what a message calls it. A band of no name has an empty key.

    Keys that are `positional` count bands, so they mean nothing in a list of another length.
    """

    keys: list[Key]
    labels: list[str]
    own_names: bool
    positional: bool


def match_names(
    wanted: Sequence[Band], offered: Sequence[Band], needed: Sequence[int]
) -> NameMatch:
    """Find the wanted bands that have the indices `needed` among those offered."""
    wanted_names, offered_names = _own_names(wanted), _own_names(offered)
    by_name = _best_match(wanted_names, offered_names, needed)
    names_repeat = bool(wanted_names) and len(set(wanted_names[0].keys)) < len(wanted)
    if by_name.conflict or (by_name.places and not names_repeat):
        return by_name
    if by_name.places:  # Stacked dates repeat their names, and only their files tell them apart.
        by_both = _best_match(_files(wanted, named=True), _files(offered, named=True), needed)
        return by_both if by_both.places else by_name

    wanted_files, offered_files = _files(wanted), _files(offered)
    by_file = _best_match(wanted_files, offered_files, needed)
    with_files = [
        by_file,
        _best_match(wanted_names, offered_files, needed),
        _best_match(wanted_files, offered_names, needed),
    ]
    if places := next((match.places for match in with_files if match.places), None):
        return NameMatch(places, doubt=by_name.doubt)
    if conflict := next((match for match in with_files if match.conflict), None):
        return conflict
    if by_name.doubt or by_file.doubt:
        return by_name if by_name.doubt else by_file
    return _match_numbers(wanted, offered, needed)


def has_own_names(bands: Sequence[Band]) -> bool:
    """Return whether the bands have names that are more than numbers."""
    return bool(_own_names(bands)) and _numbers(bands) is None


def _best_match(wanted: list[_Clue], offered: list[_Clue], needed: Sequence[int]) -> NameMatch:
    """Return the match by the strictest clue that finds every band, or else how they differ."""
    pairs = list(zip(wanted, offered, strict=False))
    for mine, theirs in pairs:
        if places := _places(mine, theirs, needed):
            return NameMatch(places, own_names=mine.own_names and theirs.own_names)
    return _disagreement(*pairs[-1], needed) if pairs else NameMatch()


def _places(wanted: _Clue, offered: _Clue, needed: Sequence[int]) -> list[int] | None:
    """Return where each needed key is offered. The nth repeat of a key takes the nth."""
    if len(set(wanted.keys)) == 1:
        return None
    if (wanted.positional or offered.positional) and len(wanted.keys) != len(offered.keys):
        return None
    wanted_at, offered_at = _indices_by_key(wanted), _indices_by_key(offered)
    places = []
    for index in needed:
        key = wanted.keys[index]
        if len(offered_at.get(key, [])) != len(wanted_at[key]):
            return None
        places.append(offered_at[key][wanted_at[key].index(index)])
    return places


def _indices_by_key(clue: _Clue) -> dict[Key, list[int]]:
    indices: dict[Key, list[int]] = {}
    for index, key in enumerate(clue.keys):
        indices.setdefault(key, []).append(index)
    return indices


def _disagreement(wanted: _Clue, offered: _Clue, needed: Sequence[int]) -> NameMatch:
    """Say how two clues differ. Files' names count only if they are bands' or share something."""
    too_few = Counter(filter(None, wanted.keys)) - Counter(offered.keys)
    lacking = [index for index in needed if wanted.keys[index] in too_few]
    shared = set(filter(None, wanted.keys)) & set(offered.keys)
    own_names = wanted.own_names and offered.own_names
    name_bands = own_names or (_has_band_codes(wanted) and _has_band_codes(offered))
    if not lacking or not (shared or name_bands):
        return NameMatch()
    moved = any(
        key in shared and offered.keys[index : index + 1] != [key]
        for index, key in enumerate(wanted.keys)
    )
    places = _places_in_files(wanted)
    is_laid_out_alike = places == _places_in_files(offered) and not (moved or name_bands)
    if is_laid_out_alike and all(places[index] for index in lacking):
        return NameMatch()  # Another cube in the same place, beside the same height model.
    doubt = f"it has no band called {listed(dict.fromkeys(wanted.labels[i] for i in lacking), 4)}"
    labelled = zip(offered.keys, offered.labels, strict=True)
    if others := [label for key, label in labelled if key and key not in shared]:
        doubt += f", but has {listed(dict.fromkeys(others), 4)}"
    return NameMatch(own_names=own_names, doubt=doubt, conflict=name_bands and moved)


def _places_in_files(clue: _Clue) -> list[list[str]]:
    return [[word for word in key if word.startswith(_PLACE_IN_FILE)] for key in clue.keys]


def _has_band_codes(clue: _Clue) -> bool:
    return any(_BAND_CODE.fullmatch(word) for key in clue.keys for word in key)


def _match_numbers(
    wanted: Sequence[Band], offered: Sequence[Band], needed: Sequence[int]
) -> NameMatch:
    """Match lists that are just numbered, when one has been shuffled and the other has not."""
    if has_own_names(wanted) or has_own_names(offered) or len(wanted) != len(offered):
        return NameMatch()
    wanted_ranks, offered_ranks = _ranks(wanted), _ranks(offered)
    if (wanted_ranks is None) != (offered_ranks is None):
        # One list was picked from a longer one, and the other counts from its first band.
        wanted_numbers, offered_numbers = (
            listed(_numbers(bands) or range(1, len(bands) + 1)) for bands in (wanted, offered)
        )
        return NameMatch(doubt=f"they are numbered {offered_numbers}, and not {wanted_numbers}")
    if not wanted_ranks or not offered_ranks or wanted_ranks == offered_ranks:
        return NameMatch()
    return NameMatch([offered_ranks.index(wanted_ranks[index]) for index in needed], guessed=True)


def _ranks(bands: Sequence[Band]) -> list[int] | None:
    """Return the index that each band had before any shuffle, if the numbers are a whole count."""
    numbers = _numbers(bands) or list(range(len(bands)))
    first = min(numbers)
    ranks = [number - first for number in numbers]
    return ranks if _is_count(sorted(numbers)) else None


def _numbers(bands: Sequence[Band]) -> list[int] | None:
    """Return the bands' numbers, if every name is no more than `3` or `Band 3`."""
    numbers = []
    for band in bands:
        match = _JUST_A_NUMBER.match(band.name or "")
        if not match:
            return None
        numbers.append(int(match["alone"] or match["in_history"]))
    return numbers


def _is_count(numbers: list[int]) -> bool:
    """Whether the numbers count up from 0 or 1, perhaps starting again for each file."""
    first = numbers[0]
    steps = pairwise(numbers)
    return first in (0, 1) and all(after in (before + 1, first) for before, after in steps)


def _own_names(bands: Sequence[Band]) -> list[_Clue]:
    """Return the clues in the bands' own names, the strictest first."""
    labels = [band.name or "" for band in bands]
    if numbers := _numbers(bands):
        if _is_count(numbers):
            return []
        keys: list[Key] = [(str(number),) for number in numbers]
        plain = _Clue(keys, labels, own_names=True, positional=False)
        # A number may be a sensor's code for the band, or just its place in some file.
        as_codes = plain._replace(keys=[(f"b{number}",) for number in numbers], positional=True)
        return [plain, plain, as_codes]
    return _clues([words_in(label) for label in labels], labels, own_names=True)


def _files(bands: Sequence[Band], named: bool = False) -> list[_Clue]:
    """Return the clues in the names of a stack's files, the strictest first.

    The bands of one file are told apart by their places in it, or if `named` by their own names.
    """
    if not all(band.source for band in bands):
        return []
    names = []
    for band in bands:
        stem, place = split_source(band.source or "")
        in_file = (_PLACE_IN_FILE + place,) if place else ()
        names.append(words_in(stem) + (words_in(band.name or "") if named else in_file))
    return _clues(names, [band.source or "" for band in bands], own_names=False)


def _clues(names: list[Key], labels: list[str], own_names: bool) -> list[_Clue]:
    """Return three clues: whole names, the parts that differ, and what outlasts an acquisition."""
    if len(set(names)) == 1:
        return []
    common = set.intersection(*map(set, names))
    differing = [tuple(word for word in name if word not in common) for name in names]
    lasting = [_lasting_part(name) for name in differing]
    words = {word for name in lasting for word in name}
    only_counts = "1" in words and all(word.isdigit() for word in words)  # As in scene_1, scene_2.
    positional = only_counts or any(word.startswith(_PLACE_IN_FILE) for word in words)
    return [_Clue(keys, labels, own_names, positional) for keys in (names, differing, lasting)]


def _lasting_part(name: Key) -> Key:
    """Return the band's code, such as `b8a`, or else the name without dates and the like."""
    if codes := [word for word in name if _BAND_CODE.fullmatch(word)]:
        return codes[-1], *(word for word in name if word.startswith(_PLACE_IN_FILE))
    return tuple(word for word in name if not _OF_AN_ACQUISITION.fullmatch(word))


@lru_cache(maxsize=1 << 13)
def words_in(name: str) -> Key:
    """Split a name into lower-case words, with one spelling for band codes, numbers and dates."""
    text = name.casefold()
    text = re.sub(r"(?<!\d)(\d{4})[-_.](\d\d)[-_.](\d\d)(?!\d)", r"\1\2\3", text)
    text = re.sub(r"(?<![a-z])(?:band[ _-]*|b)0*(\d+a?)(?![a-z\d])", r" b\1", text)
    words = re.findall(r"\d+\.\d+|[^\W_]+", text)
    return tuple((word.lstrip("0") or "0") if word.isdigit() else word for word in words)
