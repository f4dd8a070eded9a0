"""Commands from options: their flags, and their values from the command line or a settings file."""

import json
import re
import tomllib
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

from radcop_dask import options
from radcop_dask.options import Option

if TYPE_CHECKING:
    from radcop_dask.cli.job import Job

Parameter = click.Parameter | Option[Any]


class NumberList(click.ParamType):  # type: ignore[type-arg]
    """Numbers with commas between them, or a list in a settings file."""

    def __init__(self, kind: Callable[[str], object], example: str) -> None:
        self.kind, self.name = kind, example

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        parts = value if isinstance(value, list | tuple) else str(value).split(",")
        try:
            return tuple(self.kind(str(part)) for part in parts)
        except ValueError:
            self.fail(f"{value!r} is not a list like {self.name}", param, ctx)


def command(
    *parameters: Parameter | Iterable[Parameter],
) -> Callable[[Callable[["Job"], None]], click.Command]:
    """Make a function a command with these arguments and options, and those of the cluster."""
    listed = [
        each
        for given in (*parameters, options.STORAGE_OPTIONS, options.CLUSTER)
        for each in ([given] if isinstance(given, click.Parameter | Option) else given)
    ]
    # Groups may share an option, as those of fitting and correcting share `qc`.
    flags = [flag_of(each) if isinstance(each, Option) else each for each in dict.fromkeys(listed)]

    def make(work: Callable[["Job"], None]) -> click.Command:
        def start(**values: Any) -> None:
            from radcop_dask.cli.job import Job  # Only now, so that `--help` answers at once.
            from radcop_dask.io.remote import using

            with using(values.pop(options.STORAGE_OPTIONS.name)):
                Job(values).perform(work)

        name, text = work.__name__.replace("_", "-"), work.__doc__
        # Without a short help of its own, click would cut the text off.
        return click.Command(name, None, start, [*flags, _CONFIG], help=text, short_help=text)

    return make


def files(name: str, metavar: str = "RADAR...") -> click.Argument:
    """Declare the files that a command reads first."""
    return click.Argument([name], nargs=-1, required=True, metavar=metavar)


def output(description: str, metavar: str, *, required: bool = True) -> list[Option[Any]]:
    """Declare where a command writes."""
    target = Option("output", None, description, required=required, metavar=metavar)
    return [target, options.OVERWRITE]


def flag_of(option: Option[Any]) -> click.Option:
    """Return an option's flag."""
    names, default = [option.flag, *["-o"] * (option.name == "output")], option.default
    settings: dict[str, Any] = {"type": option.type, "multiple": option.repeatable}
    if option.type is bool:
        names = names if default is False else [f"{option.flag}/{option.negated.flag}"]
        settings = {"is_flag": True, "default": default}
    elif option.example:
        settings["type"] = NumberList(option.type, option.example)
        default = default and ",".join(f"{number:g}" for number in default)
    if default is not None:
        settings["default"] = default
    settings |= _OWN_SYNTAX.get(option, {})
    # A settings file may give tables instead of text.
    if option.name in (options.GAUGES.name, options.STORAGE_OPTIONS.name):
        settings["type"] = click.UNPROCESSED
    settings |= {"required": option.required, "metavar": option.metavar}
    return click.Option(names, help=option.help, show_default=True, **settings)


def is_given(name: str) -> bool:
    """Tell whether the command line or the settings file has set a flag of the running command."""
    return click.get_current_context().get_parameter_source(name) != ParameterSource.DEFAULT


def _name_references(texts: tuple[str, ...]) -> dict[str, str] | None:
    named = {}
    for number, text in enumerate(texts, start=1):
        unnamed = "reference" if len(texts) == 1 else f"reference-{number}"
        match = re.fullmatch(r"([\w-]+)=(.+)", text)
        name, grid = match.groups() if match and not Path(text).exists() else (unnamed, text)
        if name in named:
            raise click.BadParameter(f"{name!r} names two grids")
        named[name] = grid
    return named or None


def _name_columns(texts: tuple[str, ...]) -> dict[str, list[str]] | None:
    named: dict[str, list[str]] = {}
    # A heading may hold a comma, so only one before the next role counts.
    for pair in (pair for text in texts for pair in re.split(r",\s*(?=\w+\s*=)", text)):
        role, equals, heading = pair.partition("=")
        if not equals:
            raise click.BadParameter(f"{pair!r} is not like time=Zeit,rain=RR")
        named.setdefault(role.strip(), []).append(heading.strip())
    return named or None


def _storage_options(entries: tuple[str | dict[str, Any], ...]) -> dict[str, Any] | None:
    """Make one table of the flags, or take that of a settings file."""
    table: dict[str, Any] = {}
    for entry in entries:
        if isinstance(entry, dict):
            table |= entry
        elif match := re.fullmatch(r"(?:([\w+]+://[^=]*),)?\s*(\w+)=(.*)", entry, re.DOTALL):
            url, key, text = match.groups()
            if not text.startswith("{") and re.search(r",\s*\w+=", text):
                raise click.BadParameter("give one option at a time, and repeat the flag")
            (table.setdefault(url, {}) if url else table)[key] = _storage_value(key, text)
        else:  # It is not quoted, since it may be a secret.
            raise click.BadParameter("write it like anon=true, or like s3://bucket,anon=true")
    return table or None


def _storage_value(key: str, text: str) -> Any:
    """Read switches, numbers and tables as JSON. A secret of digits stays text."""
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    try:
        is_secret = options.SECRET_OPTION.search(key) and not text.startswith("{")
        return text if is_secret else json.loads(text)
    except ValueError:
        if text.startswith("{"):
            raise click.BadParameter(f'{key} is not JSON like {{"name": "value"}}') from None
        return text


def _within_limits(option: Option[Any]) -> click.IntRange:
    return click.IntRange(min=int(option.limits[0]))


# What click must know of the few options that are not spelled as their type says.
_OWN_SYNTAX: dict[Option[Any], dict[str, Any]] = {
    options.GAUGE_COLUMNS: {"callback": lambda _, __, texts: _name_columns(texts)},
    options.REFERENCE: {"callback": lambda _, __, texts: _name_references(texts)},
    options.STORAGE_OPTIONS: {"callback": lambda _, __, entries: _storage_options(entries)},
    options.SEASONS: {"is_flag": False, "flag_value": options.QUARTERS},
    options.FOLDS: {
        "type": str,
        "callback": lambda _, __, text: int(text) if text.isdecimal() else text,
    },
    options.SHAPE: {"nargs": 2, "type": _within_limits(options.SHAPE)},
    options.STEPS: {"type": _within_limits(options.STEPS)},
    options.WORKERS: {"type": _within_limits(options.WORKERS)},
}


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
        if name == options.GAUGES.name and name in own and isinstance(value, list | dict):
            entries = value if isinstance(value, list) else [value]
            defaults[name] = [_network(entry, context, path) for entry in entries]
        elif name in own:
            defaults[name] = _as_typed(own[name], value, f"{key} in {path}")


def _network(entry: Any, context: click.Context, path: str) -> str | options.NetworkFiles:
    """Read one entry of `gauges`: a file, or a table of `files` and their own reading options."""
    if not isinstance(entry, dict):
        return str(entry)
    table = {key.replace("-", "_"): value for key, value in entry.items()}
    if not (files := table.pop("files", None)):
        raise click.UsageError(f"a table of gauges in {path} lacks files = ...")
    flags, reading = {option.name: flag_of(option) for option in options.GAUGE_READING}, {}
    for name, value in table.items():
        if name not in flags:
            raise click.UsageError(
                f"a table of gauges in {path} sets {name!r}; it takes files, {', '.join(flags)}"
            )
        typed = _as_typed(flags[name], value, f"{name} in {path}")
        reading[name] = flags[name].process_value(context, typed)
    return options.NetworkFiles(
        list(map(str, files if isinstance(files, list) else [files])), reading
    )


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
    if flag.name == options.STORAGE_OPTIONS.name and isinstance(value, dict):
        return [value]
    if flag.name == "zr" and isinstance(value, list):
        return ",".join(map(str, value))
    if flag.multiple or flag.nargs != 1 or isinstance(flag.type, NumberList):
        if isinstance(value, list):
            return [str(item) for item in value]
        return str(value) if isinstance(flag.type, NumberList) else [str(value)]
    if isinstance(value, list | dict):
        raise click.UsageError(f"{where} takes a single value")
    return str(value)


_CONFIG = click.Option(
    ["--config"],
    help="A TOML file with values for these flags. Flags on the command line override it.",
    metavar="FILE",
    is_eager=True,
    expose_value=False,
    callback=_load_config,
)

RADAR = files("radar")
BOTH_INPUTS: Sequence[Parameter] = (RADAR, options.GAUGES, *options.READING)
