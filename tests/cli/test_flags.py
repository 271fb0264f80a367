"""A message names keywords in Python, and flags on the command line."""

import pytest

import fourwire as fw
from fourwire.cli import main, make_app
from fourwire.cli.console import with_flags


@pytest.mark.parametrize(
    ("python", "shell"),
    [
        ("give `timezone`", "give --timezone"),
        ('try `source="free"`', "try --source free"),
        ("`reference_angles=(-123, 120)`", "--reference-angles -123,120"),
        ("`resume=True` or `uncertainty=False`", "--resume or --no-uncertainty"),
        ("`presolve=False`", "--no-presolve"),
        ("`lateness_s` and `solver_options`", "--lateness and --solver-option"),
        ("use `fw.track`", "use `fourwire track`"),
        ("`fw.build_model`, `in_service`, `pip install x`", None),
    ],
)
def test_the_command_line_rewrites_only_its_own_options(python, shell):
    make_app()
    assert with_flags(python) == (shell or python)


def test_an_error_and_a_note_in_both_spellings(tmp_path, capsys):
    given = ["four-bus", "four-bus:synthetic"]
    with pytest.raises(fw.InputError, match="`base_kva` must be"):
        fw.estimate(*given, base_kva=-1)
    result = fw.estimate(*given, solver="newton", reference_angles=(-121, 120))
    assert any('`angle_reference="mean"`' in note for note in result.notes)

    command = ["estimate", *given, "--solver", "newton", "--out", str(tmp_path)]
    assert main([*command, "--base-kva", "-1"]) == 2
    assert "--base-kva must be" in capsys.readouterr().err
    assert main([*command, "--reference-angles", "-121,120"]) == 0
    said = capsys.readouterr().out
    assert "without --angle-reference" in said and "--angle-reference mean" in said
