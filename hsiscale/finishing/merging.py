"""Which classes `--merge` joins, and the legend that results."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from hsiscale.errors import SettingsError, listed
from hsiscale.legend import Legend
from hsiscale.options import several


class Merging(NamedTuple):
    """`new_codes` has the code in `legend` for each of the old ones."""

    legend: Legend
    new_codes: dict[int, int]


def merged(legend: Legend, given: Sequence[str] | Mapping[str, Iterable[str | int]]) -> Merging:
    """A new class takes the code and the colour of its first member, or of its old namesake."""
    groups: list[tuple[str, list[str]]]
    if isinstance(given, Mapping):
        groups = [(str(name), list(map(str, several(old)))) for name, old in given.items()]
    else:
        groups = [_parsed(text, legend) for text in several(given)]
    names = legend.names_by_code
    new_names: dict[int, str] = {}
    for name, members in groups:
        for code in (_code_of(member, legend) for member in members):
            if new_names.setdefault(code, name) != name:
                raise SettingsError(
                    f"--merge puts {names[code]} in both {new_names[code]} and {name}. Choose one."
                )
    code_of_name: dict[str, int] = {}
    for code, name in names.items():
        namesake = next((new for new, _ in groups if new.casefold() == name.casefold()), None)
        if namesake and new_names.setdefault(code, namesake) == namesake:
            code_of_name.setdefault(namesake, code)
    for code, name in new_names.items():
        code_of_name.setdefault(name, code)
    new_codes = {
        code: code_of_name[new_names[code]] if code in new_names else code for code in names
    }
    return Merging(
        Legend.of(new_codes.values(), names | new_names, legend.colours_by_code), new_codes
    )


def _parsed(text: str, legend: Legend) -> tuple[str, list[str]]:
    """Split NEW=OLD,OLD. A comma that is part of a class's name stays."""
    name, _, rest = text.partition("=")
    if not (name.strip() and rest.strip()):
        raise SettingsError(f"--merge cannot take {text!r}. Write it as forest=pine,oak.")
    parts = rest.split(",")
    members = []
    while parts:
        lengths = range(len(parts), 1, -1)
        length = next((n for n in lengths if ",".join(parts[:n]).strip() in legend.names), 1)
        members.append(",".join(parts[:length]).strip())
        parts = parts[length:]
    return name.strip(), members


def _code_of(member: str, legend: Legend) -> int:
    """Find a class by its name, or else by that in another case, or else by its code."""
    for matches in (
        [code for code, name, _ in legend if name == member],
        [code for code, name, _ in legend if name.casefold() == member.casefold()],
        [code for code in legend.codes if str(code) == member],
    ):
        if len(matches) == 1:
            return matches[0]
        if matches:
            raise SettingsError(
                f"The map has several classes {member!r}. Give --merge their codes."
            )
    raise SettingsError(
        f"The map has no class {member!r} to --merge. Choose from {listed(legend.names, 30)}."
    )
