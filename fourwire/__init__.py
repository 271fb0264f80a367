"""State estimation for unbalanced four-wire distribution grids. docs/python.md is the reference.

The names are those of `__init__.pyi`. Each loads on first use, so that a program pays for Pyomo
and CasADi only if it needs them.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
