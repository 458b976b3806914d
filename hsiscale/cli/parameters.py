"""Click's parameters, made from the annotations of a command and of its groups of options."""

import inspect
import math
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, is_dataclass
from typing import Any, NamedTuple, TypeVar, get_args

import click

from hsiscale.errors import SettingsError, listed, warn
from hsiscale.options import Option, flag_of, options_in, value_type

Group = TypeVar("Group")


@dataclass(frozen=True)
class Part:
    """Annotates a group of which a command offers `only` some options, or all `but` some."""

    only: tuple[str, ...] = ()
    but: tuple[str, ...] = ()

    def has(self, name: str) -> bool:
        return name in self.only if self.only else name not in self.but


_WHOLE = Part()


@dataclass(frozen=True)
class Argument:
    """Annotates a parameter that has no flag. It takes one value, or as a list one or more."""

    metavar: str
    help: str = ""


class _Option(click.Option):
    heading = "Options"


class Command(click.Command):
    """Its help lists each group of options under its own heading."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections = defaultdict(list)
        for parameter in self.get_params(ctx):
            if isinstance(parameter, click.Option) and (line := parameter.get_help_record(ctx)):
                sections[getattr(parameter, "heading", _Option.heading)].append(line)
        for heading in sorted(sections, key=lambda heading: heading != _Option.heading):
            with formatter.section(heading):
                formatter.write_dl(sections[heading])


class Offered(NamedTuple):
    """An option or an argument of a command. `group` is None for one of its own parameters."""

    parameter: inspect.Parameter
    option: Option | None = None
    group: type | None = None
    argument: Argument | None = None

    def for_click(self) -> click.Parameter:
        name, default, option = self.parameter.name, self.parameter.default, self.option
        if option is None:
            assert self.argument
            count = 1 if self.parameter.annotation is str else -1
            return click.Argument([name], required=True, nargs=count, metavar=self.argument.metavar)
        kind, flags = value_type(self.parameter.annotation), option.flags or (flag_of(name),)
        if default is True:
            flags = (f"{flag_of(name)}/{flag_of('no_' + name)}",)
        if kind is bool:
            made = _Option([name, *flags], is_flag=True, default=default, help=option.help)
        else:
            has_none = not default or default is self.parameter.empty
            is_bounded = not self.group and option.least is not None  # A group checks its own.
            made = _Option(
                [name, *flags],
                type=click.IntRange(option.least) if is_bounded else str if kind is tuple else kind,
                multiple=True,  # Click would keep the last of two values, and say nothing.
                required=default is self.parameter.empty,
                help=option.help + ("" if has_none else f"  [default: {default}]"),
                metavar="|".join(option.choices) if option.choices else option.metavar,
            )
        made.heading = (self.group and self.group.__doc__) or made.heading
        return made

    def value_in(self, given: Any) -> Any:
        """Return the option's value from what Click collected for it."""
        kind = value_type(self.parameter.annotation)
        if self.option is None or kind is bool:
            return list(given) if isinstance(given, tuple) else given
        if not given:
            return self.parameter.default
        if kind is tuple:
            return tuple(given)
        if len(set(given)) > 1:
            flag = (self.option.flags or [flag_of(self.parameter.name)])[0]
            problem = f"{flag} was given more than once ({listed(given)}), but takes one value."
            if self.option.once:
                raise SettingsError(f"{problem} Give it once.")
            warn(f"{problem} The last one counts.")
        return given[-1]


def offered_by(command: Callable[..., object]) -> list[Offered]:
    """Return a command's parameters, with each group replaced by its options."""
    found = []
    for parameter in inspect.signature(command).parameters.values():
        group, part = _group_in(parameter)
        kind, note, *_ = *get_args(parameter.annotation), None, None
        if group:
            found += offered_in(group, part)
        elif isinstance(note, Option):
            found.append(Offered(parameter.replace(annotation=kind), note))
        else:
            found.append(Offered(parameter.replace(annotation=kind), argument=note))
    return found


def offered_in(group: type, part: Part = _WHOLE) -> list[Offered]:
    parameters = inspect.signature(group).parameters
    options = ((one.name, option) for one, option in options_in(group))
    return [Offered(parameters[name], option, group) for name, option in options if part.has(name)]


def arguments_for(command: Callable[..., object], values: Mapping[str, Any]) -> dict[str, Any]:
    """Return what to call a command with, from the values of the options that it offers."""
    arguments = {}
    for name, parameter in inspect.signature(command).parameters.items():
        group, part = _group_in(parameter)
        arguments[name] = filled(group, values, part) if group else values[name]
    return arguments


def filled(group: type[Group], values: Mapping[str, Any], part: Part = _WHOLE) -> Group:
    """Return a group with its options' values."""
    names = (member.parameter.name for member in offered_in(group, part))
    return group(**{name: values[name] for name in names if values.get(name) is not None})


def _group_in(parameter: inspect.Parameter) -> tuple[type | None, Part]:
    kind, *notes = get_args(parameter.annotation) or [parameter.annotation]
    if isinstance(kind, type) and is_dataclass(kind):
        return kind, notes[0] if notes else _WHOLE
    return None, _WHOLE


def dialog_fields(offered: list[Offered]) -> list[dict[str, object]]:
    """Return the options that have a title in QGIS, as `plugin/parameters.py` reads them."""
    described: list[dict[str, object]] = []
    for one in offered:
        if (option := one.option) and option.title:
            choices = dict(option.choices or {})
            if choices and one.parameter.default is None:
                choices = {"auto": "Automatic"} | choices
            described.append(
                {
                    "name": one.parameter.name.upper(),
                    "title": option.title,
                    "kind": value_type(one.parameter.annotation).__name__,
                    "is_on": one.parameter.default is True,
                    "choices": choices,
                    "least": option.least,
                    "most": option.most if option.most < math.inf else None,
                }
            )
    return described
