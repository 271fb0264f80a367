"""What public functions take, as types. A `str` may also name a bundled case."""

import os
from collections.abc import Callable, Mapping, Sequence
from datetime import datetime, timedelta
from typing import Any, Protocol, TypeAlias

import numpy as np
import pandas as pd

from fourwire.data_io.tables.reader import TableSource
from fourwire.grid.network import Network
from fourwire.grid.readings import Readings
from fourwire.grid.state import State


class HasVoltages(Protocol):
    """An estimate or a power flow."""

    @property
    def network(self) -> Network: ...

    @property
    def voltages(self) -> pd.DataFrame: ...


# A mapping holds tables by name, a pandapower net, or power-grid-model's input data.
NetworkSource: TypeAlias = Network | str | os.PathLike[str] | Mapping[Any, Any]
ReadingsSource: TypeAlias = Readings | TableSource | Mapping[Any, Any]
StateSource: TypeAlias = State | TableSource | HasVoltages
Time: TypeAlias = str | float | datetime | timedelta | np.datetime64
Duration: TypeAlias = str | timedelta  # such as 15min
Headers: TypeAlias = str | Sequence[str] | Mapping[str, str]  # HEADER=MEANING
Sigmas: TypeAlias = str | Mapping[str, float | str]  # by kind, such as v=0.5V,p=1%
Extension: TypeAlias = Callable[[Any], object] | str | os.PathLike[str]  # or a file with one
