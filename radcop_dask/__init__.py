"""Correct radar rainfall archives with rain gauges.

The names in `__all__` and in `plot.__all__` are the public interface. All else is internal.
"""

import lazy_loader

# The names are listed in __init__.pyi and imported on first use, so `radcop --help` is quick.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
