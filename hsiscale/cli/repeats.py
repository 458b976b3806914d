"""Options that were given twice. The parser alone would keep the last value and say nothing."""

import copy
from collections.abc import Collection
from contextvars import ContextVar
from typing import Any, NamedTuple

from typer.core import TyperCommand

from hsiscale.errors import SettingsError, listed, warn


class _Repeat(NamedTuple):
    name: str
    flag: str
    values: list[object]


_repeats: ContextVar[tuple[_Repeat, ...]] = ContextVar("repeats", default=())


class Command(TyperCommand):
    """A command that notes its repeated options, for `check_repeats`."""

    # The context's class is Click's in some versions of Typer, and a private one in others.
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        single = [
            parameter
            for parameter in self.params
            if parameter.param_type_name == "option" and not parameter.multiple
        ]
        probe = copy.copy(self)
        probe.params = [copy.copy(parameter) for parameter in self.params]
        for parameter in probe.params:
            parameter.multiple = True
        given, _, _ = probe.make_parser(ctx).parse_args(args=list(args))
        found = [
            _Repeat(str(option.name), option.opts[0], given.get(str(option.name), []))
            for option in single
        ]
        _repeats.set(tuple(repeat for repeat in found if len(set(repeat.values)) > 1))
        return super().parse_args(ctx, args)


def check_repeats(refused: Collection[str]) -> None:
    """Warn of an option that has two different values, or refuse it if its name is among these."""
    for name, flag, values in _repeats.get():
        problem = f"{flag} was given more than once ({listed(values)}), but takes one value."
        if name in refused:
            raise SettingsError(f"{problem} Give it once.")
        warn(f"{problem} The last one counts.")
