"""However a script spells it, reading loads no library and writes no file."""

import contextlib
import random
import shutil
import subprocess
import sys

import pytest
from support.circuits import MV, read_script, write_circuit
from support.marks import slow

from fourwire.data_io.opendss.circuit import read_circuit
from fourwire.data_io.opendss.properties import PROPERTIES
from fourwire.data_io.opendss.reader import read_opendss
from fourwire.errors import InputError

MARKER_SOURCE = """#include <stdio.h>
__attribute__((constructor)) static void mark(void) { fclose(fopen("%s", "w")); }
"""
BASE = MV + "new capacitor.c bus1=m1 kv=12.47\nnew energymeter.head line.head\nsolve\n"
SHAPE = "npts=2 interval=1 "
# The class, what makes an element of it, and a property with a side effect.
LOADING = [
    ("generator", "bus1=m1", "usermodel"),
    ("generator", "bus1=m1", "shaftmodel"),
    ("pvsystem", "bus1=m1", "usermodel"),
    ("storage", "bus1=m1", "usermodel"),
    ("storage", "bus1=m1", "dynadll"),
    ("capcontrol", "capacitor=c element=line.l2", "usermodel"),
]
WRITING = [
    ("loadshape", SHAPE + "mult=(1 2)", "action", "dblsave"),
    ("loadshape", SHAPE + "mult=(1 2)", "action", "S"),
    ("tshape", SHAPE + "temp=(1 2)", "action", "sngsave"),
    ("priceshape", SHAPE + "price=(1 2)", "action", "d"),
    ("energymeter", "element=line.l2", "action", "save"),
    ("energymeter", "element=line.l2", "action", "zonedump"),
    ("generator", "bus1=m1", "debugtrace", "yes"),
    ("storage", "bus1=m1", "debugtrace", "true"),
    ("pvsystem", "bus1=m1", "debugtrace", "y"),
]
REPORTS = ["export voltages", "save circuit", "show currents", "dump", "set recorder=yes"]
# Runs each script in a bare engine, and prints whether it left a file.
BARE_ENGINE = """
import contextlib, pathlib, sys
sys.modules["pandas"] = None
import opendssdirect
opendssdirect.Basic.AllowEditor(False)
root = pathlib.Path(sys.argv[1])
for master in sys.argv[2:]:
    before = set(root.rglob("*"))
    with contextlib.suppress(opendssdirect.DSSException):
        opendssdirect.Text.Commands(["clear", f'compile "{master}"'])
    left = [path for path in set(root.rglob("*")) - before if path.is_file()]
    print("left", bool(left))
    for path in left:
        path.unlink()
"""


@pytest.fixture
def library(tmp_path):
    """Creates the file `loaded` when it is loaded. Without a compiler, it is only a name."""
    path = tmp_path / "marker"
    if compiler := shutil.which("cc"):
        source = MARKER_SOURCE % (tmp_path / "loaded").as_posix()
        command = [compiler, "-shared", "-fPIC", "-x", "c", "-", "-o", path]
        subprocess.run(command, input=source, text=True, check=True)
    return path


class Disguise:
    """Spells one property of one element in a random one of the ways that OpenDSS takes."""

    def __init__(self, seed):
        self.random = random.Random(seed)
        self.lines = []

    def case(self, text):
        return "".join(self.random.choice([letter, letter.upper()]) for letter in text)

    def quoted(self, text):
        return self.random.choice(["%s", "%s", '"%s"', "'%s'", "(%s)", "[%s]", "{%s}"]) % text

    def hidden(self, text):
        for _ in range(self.random.choice([0, 0, 1, 2])):
            name = self.random.choice(["@v", "@a-b", "@x$"]) + str(len(self.lines))
            self.lines.append(f"var {name}={self.quoted(text)}")
            text = name
        return text

    def setting(self, kind, name, value):
        names = PROPERTIES[kind]
        value = self.quoted(self.hidden(value))
        if self.random.random() < 0.2 and name != "action":
            return f"{names[names.index(name) - 1]}=1 {value}"
        short = name[: self.random.randint(min(len(name), 6), len(name))]
        return self.quoted(self.case(short)) + self.random.choice(["=", " = ", "\t="]) + value

    def script(self, kind, needs, name, value):
        label = self.random.choice(["x", "../x"])
        target = self.quoted(f"{self.hidden(self.case(kind))}.{label}")
        new = f"{self.quoted(self.hidden(self.case('new')))} {target} {needs}"
        setting = self.setting(kind, name, value)
        ways = [
            f"{new} {setting}",
            f"{new},{setting} ! a comment",
            f"{new}\n{self.random.choice(['~', 'more', 'M', 'mo'])} {setting}",
            f"{new}\nedit line.l2\nselect {target}\n~ {setting}",
            f"{new}\nedit line.l2\nset object={target}\n~ {setting}",
            f"{new}\nedit line.l2\ned object={target} {setting}",
            f"{new}\nedit line.l2\nbatchedit {kind}..* {setting}",
            f"{new}\nedit line.l2\n{kind}.x.{name}={self.quoted(value)}",
            f"{new}\n{name}={self.quoted(value)}",
        ]
        last = self.quoted(self.hidden(self.case(self.random.choice(REPORTS).split()[0])))
        return "\n".join([*self.lines, self.random.choice(ways), "solve"]), last

    def damaged(self, text):
        for _ in range(self.random.randint(1, 3)):
            at = self.random.randrange(len(text))
            text = text[:at] + self.random.choice("\"'()[]{}=,!@ \t\0\x0b\xa0~^") + text[at:]
        return text


def disguised(seed, library):
    disguise = Disguise(seed)
    case = disguise.random.choice([*((*x, library.as_posix()) for x in LOADING), *WRITING])
    text, report = disguise.script(*case)
    return disguise, text, report


def files_left_by_reading(folder, text):
    scratch = folder / "work" / "scratch"
    scratch.mkdir(parents=True, exist_ok=True)
    master = write_circuit(folder, text)
    before = set(folder.rglob("*"))
    with contextlib.suppress(InputError):
        read_circuit(master, scratch, None)
    return set(folder.rglob("*")) - before


@pytest.mark.parametrize("seeds", [range(120), slow(range(120, 1500))])
@pytest.mark.slow
def test_no_disguise_leaves_a_marker(tmp_path, library, monkeypatch, seeds):
    monkeypatch.chdir(tmp_path)
    for seed in seeds:
        disguise, text, report = disguised(seed, library)
        text = disguise.damaged(text) if seed % 3 == 0 else text
        text = f"{BASE}{text}\n{disguise.random.choice([report, *REPORTS])}"
        assert not files_left_by_reading(tmp_path, text), text


def test_the_disguises_do_leave_markers_in_a_bare_engine(tmp_path, library):
    texts = [disguised(seed, library)[1] for seed in range(40)]
    texts = [text for text in texts if library.exists() or library.name not in text]
    masters = [write_circuit(tmp_path, BASE + x, f"{k}/in/master.dss") for k, x in enumerate(texts)]
    command = [sys.executable, "-c", BARE_ENGINE, tmp_path, *masters]
    run = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path, check=True)
    assert run.stdout.count("left True") > len(masters) / 2


@pytest.mark.parametrize(
    "lines",
    [
        "new generator.g bus1=m1 usermodel=model.dll",
        'new generator.g bus1=m1 "usermodel"="model.dll"',
        "var @a=Generator\nvar @b=@a\nnew @b.g bus1=m1 usermodel=model.dll",
        "var @a-b=Generator @c=model.dll\nnew @a-b.g bus1=m1 [userm]=@c",
        "new generator.g bus1=m1\n~ userm=model.dll",
        "new generator.g bus1=m1 d=1 model.dll",
        "new storage.s bus1=m1\nstorage.s.dynadll=model.dll",
        "new pvsystem.p bus1=m1\nbatchedit pvsystem..* usermodel=model.dll",
    ],
)
def test_a_user_written_model_is_refused_by_name(tmp_path, lines):
    with pytest.raises(InputError, match=r"'model\.dll' is a program"):
        read_script(tmp_path, MV + lines)


def test_a_shape_that_saves_itself_is_read_but_not_saved(tmp_path):
    lines = 'new "Loadshape.../escaped" npts=2 interval=1 mult=(1 2) action=dblsave action=norm'
    text = f"{MV}{lines}\nload.big.daily=../escaped"
    assert not files_left_by_reading(tmp_path, text)
    assert read_opendss(tmp_path / "master.dss").loads[0].shape.p_watt.tolist() == [450e3, 900e3]


@pytest.mark.parametrize("command", ["reduce", "edit energymeter.head action=r", "makeposseq"])
@pytest.mark.parametrize(
    "element",
    [
        'new generator.g bus1="m2.1 2 3"',
        "new 'line.a b' m2 m3",
        'new transformer.t buses=[m2 "a,b"]',
    ],
)
def test_a_name_cannot_become_properties_in_the_engines_own_edits(tmp_path, element, command):
    with pytest.raises(InputError, match="as several properties"):
        read_script(tmp_path, f"{BASE}{element}\n{command}")
