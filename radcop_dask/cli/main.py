"""The entry point, which turns errors and warnings into single lines."""

import gc
import logging
import os
import re
import sys
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import click

from radcop_dask.cli import correction, downscaling, ensemble, files, hirain, verification
from radcop_dask.engine.faults import is_from_storage, may_pass
from radcop_dask.errors import Hint, RadcopError, RadcopWarning, without_secrets
from radcop_dask.options import UPDATE

_MISTAKE, _FAILURE, _INTERRUPTED = 2, 1, 130
_OBJECTS_BETWEEN_COLLECTIONS = 50_000
_EARLIER_STEPS = ("ingest", "fit", "correct")
_FLAG_IN_BRACKETS = re.compile(r" \(--(no-)?([a-z-]+)\)")
_GO_ON = "repeat the command to go on"


class _Commands(click.Group):
    """Lists them in their order of use, and says whose a flag is that an error names."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except RadcopError as error:
            own = self.commands[str(ctx.invoked_subcommand)]
            raise error.with_hints(partial(self._with_its_command, own)) from error

    def with_their_commands(self, own: click.Command, warning: str) -> str:
        """Respell the flags in a warning, which is plain text, like those in an error."""

        def respelled(found: re.Match[str]) -> str:
            hint = Hint(found[2].replace("-", "_"), has_keyword=False, is_negated=bool(found[1]))
            return str(self._with_its_command(own, hint))

        return _FLAG_IN_BRACKETS.sub(respelled, warning)

    def _with_its_command(self, own: click.Command, hint: Hint) -> str | Hint:
        """Say which earlier command has a flag that this one lacks, or else leave the flag out."""
        if not hint.has_brackets or _has_flag(own, hint):
            return hint
        steps = ("correct",) if hint.name == UPDATE.name else _EARLIER_STEPS  # For late gauges.
        earlier = (name for name in steps if _has_flag(self.commands[name], hint))
        return hint.spelled(next((f"{hint.flag} of radcop {name}" for name in earlier), ""))


def _has_flag(command: click.Command, hint: Hint) -> bool:
    return any(parameter.name == hint.name for parameter in command.params)


@click.group(
    cls=_Commands,
    commands=[
        *(correction.demo, correction.run, files.ingest, files.check, files.export),
        *(files.catchments, files.verify),
        *(correction.fit, correction.correct, verification.validate, verification.krige),
        *(verification.diagnose, verification.report),
        *(ensemble.ensemble, ensemble.validate_ensemble),
        *(downscaling.downscale, downscaling.validate_downscaling),
        *(hirain.hirain, verification.skill),
    ],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(package_name="radcop_dask")
def radcop() -> None:
    """Correct radar rainfall archives with rain gauges.

    Start with demo. For your own files, use check and then run.
    """


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status: 2 for a mistake, and 1 for a passing fault."""
    # Importing and compiling make millions of objects. At Python's own threshold, looking among
    # them for cycles takes a sixth of that time.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    # Dask gives the parallelism. The threads of BLAS would only take turns with its own.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    logging.getLogger("asyncio").addFilter(_is_worth_logging)
    try:
        with warnings.catch_warnings():
            _print_warnings_plainly()
            return radcop.main(arguments, "radcop", standalone_mode=False) or 0
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        return _MISTAKE
    except click.UsageError as error:
        command = error.ctx.command_path if error.ctx else "radcop"
        return _fail(f"{error.format_message()} (see {command} --help)", _MISTAKE)
    except RadcopError as error:
        return _fail(str(error), _FAILURE if may_pass(error) else _MISTAKE)
    except PermissionError as error:
        status = _FAILURE if may_pass(error) else _MISTAKE  # As after a token has expired.
        return _fail(f"{error}; check the permissions, and {_GO_ON}", status)
    except click.Abort:
        return _fail(f"interrupted; {_GO_ON}", _INTERRUPTED)
    except Exception as error:
        if isinstance(error, OSError) or is_from_storage(error):
            return _fail(f"{error}; {_GO_ON}", _FAILURE)
        raise


def _is_worth_logging(record: logging.LogRecord) -> bool:
    """Drop the log message at exit that Zarr has left its sessions with S3 open."""
    return not record.getMessage().startswith(("Unclosed client session", "Unclosed connector"))


def _fail(message: str, status: int) -> int:
    print("error:", *without_secrets(message).splitlines(), file=sys.stderr)
    return status


def _print_warnings_plainly() -> None:
    """Print each of our own warnings once, without Python's file and line."""
    show_other, seen = warnings.showwarning, set()

    def show(message: Warning | str, category: type[Warning], *rest: Any, **more: Any) -> None:
        if not issubclass(category, RadcopWarning):
            show_other(message, category, *rest, **more)
        elif str(message) not in seen:
            seen.add(str(message))
            text = without_secrets(str(message))
            if context := click.get_current_context(silent=True):
                text = radcop.with_their_commands(context.command, text)
            print("warning:", text, file=sys.stderr)

    warnings.simplefilter("always", RadcopWarning)
    warnings.showwarning = show
