"""Making several files agree on their classes. A name says what a class is, and a code does not."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import count

from hsiscale.errors import listed, warn
from hsiscale.labels.source import ClassValue, Source
from hsiscale.legend import MAX_CODE


def in_agreement(sources: Sequence[Source], name: str) -> list[Source]:
    """Return the sources with one value for each class, all of them text or all codes for a map."""
    values = {value for source in sources for value in source.values}
    if any(isinstance(value, int) and value > MAX_CODE for value in values):
        return [_recoded(s, {v: str(v) for v in s.values if isinstance(v, int)}) for s in sources]
    if any(isinstance(value, str) for value in values):
        return [_recoded(source, _names(source)) for source in sources]
    return _with_one_code_to_a_name(sources, name)


def _names(source: Source) -> dict[ClassValue, str]:
    """Return the names of the source's numeric classes, where they are more than the number."""
    numbers = {value for value in source.values if isinstance(value, int)}
    return {
        n: name for n, name in source.names.items() if n in numbers and name not in ("", str(n))
    }


def _with_one_code_to_a_name(sources: Sequence[Source], files: str) -> list[Source]:
    """Give each name the code that it first had, or a new one if another name had taken that."""
    all_codes = {value for source in sources for value in source.values}
    spare = (code for code in count(1) if code not in all_codes)
    code_of: dict[str, ClassValue] = {}
    name_of: dict[ClassValue, str] = {}
    moved = {}
    agreed = []
    for source in sources:
        changes: dict[ClassValue, ClassValue] = {}
        earlier = dict(code_of)  # Within one file, two codes may share a name.
        for code, name in _names(source).items():
            key = name.casefold()
            if name_of.get(code) == key:
                continue
            new_code = earlier.get(key, code)
            if name_of.get(new_code, key) != key:
                new_code = next(spare)
            code_of.setdefault(key, new_code)
            name_of[new_code] = key
            if new_code != code:
                changes[code] = new_code
                moved[f"{name} from {code} to {new_code}"] = True
        agreed.append(_recoded(source, changes))
    if moved:
        warn(
            f"{files} number their classes differently, and are merged by name: {listed(moved)}. "
            "If it is the names that differ, make them agree."
        )
    return agreed


def _recoded(source: Source, changes: Mapping[ClassValue, ClassValue]) -> Source:
    if not changes:
        return source
    found: dict[ClassValue, int] = {}
    for value, pixels in source.found.items():
        found[changes.get(value, value)] = found.get(changes.get(value, value), 0) + pixels
    own = set(source.values)
    return replace(
        source,
        values=[changes.get(value, value) for value in source.values],
        names={changes.get(v, v): name for v, name in source.names.items() if v in own},
        colours={changes.get(v, v): colour for v, colour in source.colours.items() if v in own},
        found=found,
    )
