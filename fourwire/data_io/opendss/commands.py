"""The OpenDSS commands and options that may reach the engine.

Whatever is not listed here only reports, draws, writes files or starts programs, and is skipped.
"""


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


CONTINUATIONS = _names("more m ~")
EDITS = _names("new edit batchedit")
# These take an element, and then perhaps its terminal and conductor.
ON_ELEMENTS = _names("select enable disable open close")
OTHER_CHANGES = _names(
    "reset setkvbase buildy init next makebuslist reprocessbuses makeposseq reduce remove "
    "reconductor setloadandgenkv setbusxy rotate calcvoltagebases"
)
# These need a solution, and OpenDSS carries on when they fail.
SOLUTION_STEPS = _names(
    "allocateloads interpolate sample _initsnap _solvenocontrol _samplecontrols _docontrolactions "
    "_solvedirect _solvepflow updatestorage finishtimestep cleanup"
)
# The commands that heed their parameters' names; the others go by position alone.
SIGNATURES = {
    "reconductor": ("line1", "line2", "linecode", "geometry", "editstring", "nphases"),
    "remove": ("elementname", "keepload", "editstring"),
    "setbusxy": ("bus", "x", "y"),
}
EDITED_CLASS = {"reconductor": "line", "remove": "load"}  # by the command's EditString
# For these the engine writes edits of its own, with the names of buses and elements pasted in.
REBUILDING = _names("reduce remove reconductor makeposseq")
ON_SOLUTION = _names("reduce remove")  # the load that they keep is that of the last solution
# Skipped like the reports, although in OpenDSS they change the circuit.
NOT_RUN = _names("capacity obfuscate newactor clone %normal")
FREQUENCY_OPTIONS = _names("frequency basefrequency defaultbasefrequency")
CIRCUIT_OPTIONS = FREQUENCY_OPTIONS | _names(
    "type element class object terminal bus hour sec year time stepsize h mode number tolerance "
    "maxiterations miniterations algorithm controlmode maxcontroliter loadmodel loadmult genmult "
    "%growth allowduplicates zonelock voltagebases defaultdaily defaultyearly loadshapeclass "
    "allocationfactors cfactors numallociterations cktmodel pricesignal pricecurve earthmodel "
    "longlinecorrection keeplist reduceoption keepload zmag"
)
# Solution modes that are power flows at the fundamental, by how their names begin.
SERIES_MODES = ("da", "du", "y", "t", "p")
POWER_FLOW_MODES = ("s", "di", *SERIES_MODES)
CONTROLS = _names(
    "regcontrol capcontrol swtcontrol fuse relay recloser invcontrol expcontrol gendispatcher "
    "storagecontroller"
)
CHANGED_BY_SOLVING = CONTROLS | {"storage"}
