"""What a diagnosis returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import pandas as pd

from fourwire.data_io.inputs import Duration, Headers, ReadingsSource, Sigmas
from fourwire.data_io.keywords import DIALECT, known_keywords, set_keywords
from fourwire.data_io.readings import read_readings
from fourwire.data_io.tables.reader import TableSource
from fourwire.diagnosis.channels import RecordedChannels
from fourwire.diagnosis.suspects.base import Case, mend
from fourwire.grid.network import Network
from fourwire.grid.readings import Readings, group_snapshots
from fourwire.wording import counted


@dataclass(frozen=True, eq=False, repr=False)
class Diagnosis:
    """What is wrong, and the inputs with it mended; docs/diagnosis.md has the columns.

    Attributes
    ----------
    findings
        A row for each fault: those in the field first, and then by score.
    network, readings
        Mended and corrected, ready for `estimate`.
    given
        The network as it was recorded.
    fit
        The `objective`, `dof` and `fit` of the series, at the `stage` before and after.
    residuals
        Each reading's normalised residual, `before` and `after`.
    lines
        The branches behind an `element` that names a cable type or a run.
    notes
        What stays unexplained, or could not be tested.
    """

    findings: pd.DataFrame
    network: Network
    readings: Readings
    given: Network
    fit: pd.DataFrame
    residuals: pd.DataFrame
    lines: Mapping[str, tuple[str, ...]]
    notes: tuple[str, ...]
    case: Case = field(repr=False)

    def __repr__(self) -> str:
        found = counted(len(self.findings), "finding")
        return f"<Diagnosis {self.network.name}: {found}, fit {self.fit['fit'].iloc[-1]}>"

    @known_keywords()
    def correct(
        self,
        readings: ReadingsSource,
        *,
        decimal: str | None = None,
        date_order: str | None = None,
        timezone: str | None = None,
        encoding: str | None = None,
        meters: TableSource | None = None,
        columns: Headers | None = None,
        align: Duration | None = None,
        interval: Duration | None = None,
        time_marks: str | None = None,
        energy: str | None = None,
        power_factor: str | None = None,
        default_sigma: Sigmas | None = None,
    ) -> Readings:
        """Correct other readings of the same meters, to go with the mended network.

        Parameters
        ----------
        readings
            Labelled as the records have it, like those that were diagnosed.
        decimal, date_order, timezone, encoding
            How the files are written, as for `read_readings`.
        meters, columns, align, interval, time_marks, energy, power_factor, default_sigma
            What a metering system's export means, as for `read_readings`.

        Returns
        -------
        Readings
            With the found phases, gains, offsets and sigmas, and guesses for any unmetered load.

        Examples
        --------
        >>> import fourwire as fw
        >>> found = fw.diagnose("four-bus", "four-bus:synthetic")
        >>> len(found.correct("four-bus:standard"))
        32
        """
        given = read_readings(readings, network=self.given, **set_keywords(DIALECT, locals()))
        return corrected(self.given, given, self.case)


def corrected(network: Network, readings: Readings, case: Case) -> Readings:
    snapshots = group_snapshots(readings)
    return mend(network, RecordedChannels(network, snapshots.channels), case).readings(
        readings, snapshots
    )
