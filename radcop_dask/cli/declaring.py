"""Declaring flags, and taking their values from the command line or a settings file."""

import tomllib
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import click
from click.core import ParameterSource

Command = TypeVar("Command", bound=click.Command)
Options = Mapping[str, Any]


class NumberList(click.ParamType):  # type: ignore[type-arg]
    """Numbers with commas between them, or a list in a settings file."""

    def __init__(self, kind: type[int] | type[float], example: str) -> None:
        self.kind, self.name = kind, example

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        parts = value if isinstance(value, list | tuple) else str(value).split(",")
        try:
            return tuple(self.kind(str(part)) for part in parts)
        except ValueError:
            self.fail(f"{value!r} is not a list like {self.name}", param, ctx)


def option(flags: str, description: str, **settings: Any) -> click.Option:
    """Declare a flag whose default shows in the help."""
    return click.Option(flags.split(), help=description, show_default=True, **settings)


def takes(*groups: Iterable[click.Parameter]) -> Callable[[Command], Command]:
    """Add groups of flags to a command, and `--config` for all of them."""

    def add(command: Command) -> Command:
        command.params += [*(parameter for group in groups for parameter in group), _CONFIG]
        command.short_help = command.help  # Click would cut it off.
        return command

    return add


def pick(options: Options, *groups: Iterable[click.Parameter]) -> dict[str, Any]:
    """Return the values of these groups' flags, as keywords."""
    return {str(flag.name): options[str(flag.name)] for group in groups for flag in group}


def is_given(name: str) -> bool:
    """Tell whether the command line or the settings file has set a flag of the running command."""
    return click.get_current_context().get_parameter_source(name) != ParameterSource.DEFAULT


def _load_config(context: click.Context, _: click.Parameter, path: str | None) -> None:
    if path is None:
        return
    try:
        table = tomllib.loads(Path(path).read_text(encoding="utf-8-sig"))
    except (OSError, ValueError) as error:
        raise click.UsageError(f"cannot read {path} as UTF-8 TOML: {error}") from error
    # One file may serve every command, so a flag of another command is no mistake.
    commands = getattr(context.find_root().command, "commands", {})
    known = {flag.name for command in commands.values() for flag in command.params}
    sections = {name: table.pop(name) for name in commands if isinstance(table.get(name), dict)}
    section = sections.get(context.command.name, {})
    own = {flag.name: flag for flag in context.command.params}
    context.default_map = defaults = {}
    for key, value in (*table.items(), *section.items()):
        name = key.replace("-", "_")
        if key in section and name not in own:
            raise click.UsageError(
                f"{path} sets {key!r} for {context.command.name}, which lacks it"
            )
        if name not in known:
            raise click.UsageError(f"{path} sets {key!r}, which is no flag of radcop")
        if name in own:
            defaults[name] = _as_typed(own[name], value, f"{key} in {path}")


def _as_typed(flag: click.Parameter, value: Any, where: str) -> Any:
    """Turn a setting into the text a user would type, so that both are read alike."""
    if flag.name == "seasons" and not isinstance(value, str):
        is_list = isinstance(value, list)
        return (
            ",".join(map(str, value)) if is_list else getattr(flag, "flag_value", "") * bool(value)
        )
    if flag.name == "gauge_columns" and isinstance(value, dict):
        listed = {role: each if isinstance(each, list) else [each] for role, each in value.items()}
        return [f"{role}={heading}" for role, each in listed.items() for heading in each]
    if flag.name == "reference" and flag.multiple and isinstance(value, dict):
        return [f"{name}={grid}" for name, grid in value.items()]
    if flag.name == "zr" and isinstance(value, list):
        return ",".join(map(str, value))
    if flag.multiple or flag.nargs != 1 or isinstance(flag.type, NumberList):
        if isinstance(value, list):
            return [str(item) for item in value]
        return str(value) if isinstance(flag.type, NumberList) else [str(value)]
    if isinstance(value, list | dict):
        raise click.UsageError(f"{where} takes a single value")
    return str(value)


_CONFIG = option(
    "--config",
    "A TOML file with values for these flags. The command line wins.",
    metavar="FILE",
    is_eager=True,
    expose_value=False,
    callback=_load_config,
)
