"""Targets' keys, and their files as spreadsheets save them."""

from pathlib import Path

import numpy as np
import pytest

from hil.config.spreadsheet import parse_columns
from hil.errors import InputError
from hil.executive.scenario_file import load_setup
from hil.gnc.guidance.steer_around.target_path import direction_at, target_path_of
from tests.gnc.guidance.steer_around.passes import along_equator, sky
from tests.support import scenario_data, write_files

PLAIN = "t_s,x,y,z\n0,1,0,0\n2.5,0.6,-0.8,0\n"
GERMAN = PLAIN.replace(",", ";").replace(".", ",")


def step_with(folder, content=None, target=None):
    if content is not None:
        (folder / "pass.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    changes = along_equator(1, target={"file": "pass.csv"} if target is None else target)
    return load_setup(str(write_files(folder, scenario_data(changes)))).scenario.steps[0]


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.replace("\n", "\r\n").encode("utf-8-sig"),
        GERMAN.replace(";", "\t").encode("utf-16"),
        ("Überflug, 3. Mai;;;\n;;;\n" + GERMAN.upper() + ";;;\n\n").encode("cp1252"),
        "sep=;\n" + GERMAN,
        '"Time (s)",X,Y,Z\n0,1,0,0\n\n"2,5","0,6","-0,8",0\n',
        "note,z,y,x,t\na,0,0,2,0\n# by hand\nb,0,\u22128e-1,\u00a00.6,2.5\n",
        PLAIN.replace("z\n", "z\n[s],-,-,-\n").replace("0.6,-0.8", '"6,000.0",-8000'),
        GERMAN.replace("0,6;-0,8", "6.000,0;-8\u00a0000"),
        PLAIN.partition("\n")[2],
        PLAIN.replace(",", "   "),
    ],
)
def test_a_file_is_read_however_it_was_saved(tmp_path, content):
    target = step_with(tmp_path, content).target
    assert target.times_s.tolist() == [0, 2.5]
    assert np.allclose(target.directions, [[1, 0, 0], [0.6, -0.8, 0]])


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (None, "No such file"),
        ("", "no row names the columns"),
        (b"PK\3\4", "save the sheet as CSV"),
        (b"ab\0\0c", "not text"),
        ("t,x,y,z\nms,,,\n0,1,0,0", "row 2: t_s: 'ms' is not a number"),
        ("t_s,x,y,z\n", "row 1: there are no numbers"),
        ("title\nt_ms,x,y,z\n0,1,0,0", "row 2: no column is named t_s"),
        ("t,time,x,y,z\n0,0,1,0,0", "row 1: more than one column could be t_s"),
        (PLAIN + "3,0,6,0,8,0", "row 4: has 6 cells, not 4; with decimal commas"),
        (PLAIN + "\n3,1,,0", "row 5: y is empty"),
        (PLAIN + "3,1", "row 4: y is empty"),
        (PLAIN + "3,nan,0,0", "row 4: x: 'nan' is not a number"),
        (PLAIN + "#REF!,1,0,0", "row 4: t_s: '#REF!' is not a number"),
        (PLAIN + "3,1e300,0,0", "row 4: a number is too large"),
        (PLAIN + "2.5,1,0,0", "row 4: the time must be later"),
        (PLAIN + "3,0,0,0", "row 4: x, y and z are a zero vector"),
        (PLAIN + "3,-3,4,0", "row 4: is opposite the row before"),
        (GERMAN + "1.000;1;0;0", "row 4: t_s: '1.000' is ambiguous"),
        ("t;x;y;z\n0;1;0;0\n1,500;0;1;0", "row 3: t_s: '1,500' could be thousands"),
        ("t,x,y,z\n1.7e9,1,0,0", "times count from the step's start"),
        pytest.param(PLAIN + '"' + "3" * 200_000, "row 4: a cell is too long", id="quote"),
        pytest.param(PLAIN + "3,1,0,0\n" * 100_000, "row 100002: past the limit", id="rows"),
        pytest.param(b" " * (17 << 20), "limit of 16 MiB", id="bytes"),
    ],
)
def test_a_doubtful_file_is_refused_with_its_row(tmp_path, content, words):
    with pytest.raises(InputError, match=rf"steps\[0\].target.file: .*pass.csv: .*{words}"):
        step_with(tmp_path, content)


@pytest.mark.parametrize(
    ("target", "words"),
    [
        ({}, "give either file"),
        ({"file": "a", "direction": [1, 0, 0]}, "give either file"),
        ({"file": "a", "rate_deg_s": 0}, "leave out axis"),
        ({"direction": [1, 0, 0], "rate_deg_s": 1}, "needs both axis and rate_deg_s"),
        ({"direction": [0, 0, 0]}, "direction: is a zero vector"),
        ({"direction": [1, 0, 0], "axis": [0, 0, 0], "rate_deg_s": 1}, "axis: is a zero vector"),
        ({"direction": [1, 0, 0], "axis": [-2, 0, 0], "rate_deg_s": 1}, "axis: is in line"),
    ],
)
def test_wrong_keys_are_refused(tmp_path, target, words):
    with pytest.raises(InputError, match=rf"steps\[0\].target.*{words}"):
        step_with(tmp_path, target=target)


def test_a_target_follows_great_circles_between_rows_and_rests_beyond_them(tmp_path):
    path = target_path_of(step_with(tmp_path, "t,x,y,z\n2,1,0,0\n5,0,3,0\n6,0,1,0\n8,0,0,1"))
    found = [direction_at(path, time_s) for time_s in (0, 3, 5.5, 7, 100)]
    assert np.allclose(found, sky([0, 30, 90, 90, 90], [0, 0, 0, 45, 90]))


def test_a_long_log_with_other_columns():
    text = "t_s;mode;rw1_speed_rad_s\n" + "".join(f"{n};run;{n},5\n" for n in range(200_000))
    rows, values = parse_columns(text, Path("log"), {"rw1_speed_rad_s": ()}, 10**6)
    assert rows[-1] == 200_001
    assert np.array_equal(values[:, 0], np.arange(200_000) + 0.5)
