"""Adding classes to a legend. A name says what a class is, and failing that its number."""

from collections.abc import Mapping, Sequence
from itertools import count

import numpy as np

from hsiscale.labels.source import ClassValue
from hsiscale.legend import MAX_CODE, Legend


def with_classes(
    legend: Legend,
    values: Sequence[ClassValue],
    names: Mapping[ClassValue, str],
    colours: Mapping[ClassValue, str],
    in_order: bool = False,
) -> tuple[Legend, np.ndarray]:
    """Return the legend with these classes in it, and the code of each of the `values`.

    A new class keeps its number if that is free. Others take the free codes, by their names in
    sorted order, or else `in_order` of appearance.
    """
    all_names, all_colours = legend.names_by_code, legend.colours_by_code
    by_name = {name.casefold(): code for code, name in all_names.items()}
    distinct = list(dict.fromkeys(values))
    if not in_order:
        distinct.sort(key=lambda value: (isinstance(value, str), value))
    code_of = {}
    for value in distinct:
        name = names.get(value) or str(value)
        own_code = value if isinstance(value, int) and 0 <= value <= MAX_CODE else None
        code = by_name.get(name.casefold())
        if code is None and own_code is not None:
            taken_by = all_names.get(own_code)
            if taken_by is None or str(own_code) in (name, taken_by):
                code = own_code
        if code is None:
            code = next(free for free in count(1) if free not in all_names)
        if all_names.get(code, str(code)) == str(code):
            all_names[code] = name
        all_colours.setdefault(code, colours.get(value, ""))
        by_name[name.casefold()] = code_of[value] = code
    codes = np.array([code_of[value] for value in values], np.uint16)
    return Legend.of(all_names, all_names, all_colours), codes
