"""The pictures of the manual, which `make docs` draws from the synthetic archive."""

import importlib
import pkgutil
from collections.abc import Callable, Iterator

from matplotlib.figure import Figure

from .sample import Sample


def all_pictures() -> Iterator[tuple[str, Callable[[Sample], Figure]]]:
    """Yield the name and the function of each picture that a module lists in `PICTURES`."""
    for found in pkgutil.iter_modules(__path__):
        if not found.name.startswith("_"):
            module = importlib.import_module(f"{__name__}.{found.name}")
            yield from ((draw.__name__, draw) for draw in getattr(module, "PICTURES", ()))
