"""How long work reports its progress, since nothing outside `cli` prints."""

from collections.abc import Callable
from typing import TypeAlias

Progress: TypeAlias = Callable[[int, int], object]  # called with the items done, and their total
