import codecs
from pathlib import Path

import pytest

from hil.config.setup import bundled
from hil.errors import InputError
from hil.executive.scenario_file import load_setup
from hil.limits import MAX_FILE_BYTES
from tests.support import SAMPLES, scenario_data, write_files

NAME = "Größe \u2013 5° ±€"


def texts():
    bench, scenario = (
        (SAMPLES / "format1" / name).read_text() for name in ("bench.toml", "scenario.toml")
    )
    return bench.replace("6U cubesat", NAME), scenario.replace('"sun"', f'"{NAME}"')


def load(folder, bench, scenario):
    (folder / "bench.toml").write_bytes(bench)
    (folder / "scenario.toml").write_bytes(scenario)
    setup = load_setup(str(folder / "scenario.toml"))
    return setup.bench, setup.scenario


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("mark", "encoding"),
    [
        ("", "cp1252"),
        *((mark, f"utf-{form}") for mark in ("", "\ufeff") for form in ("8", "16-le", "16-be")),
        ("\ufeff", "utf-32-le"),
        ("\ufeff", "utf-32-be"),
    ],
)
def test_encodings_and_line_ends_read_alike(tmp_path, mark, encoding, line_end):
    plain = load(tmp_path, *(text.encode() for text in texts()))
    saved = ((mark + text.replace("\n", line_end)).encode(encoding) for text in texts())
    bench, scenario = load(tmp_path, *saved)
    assert (bench, scenario) == plain
    assert bench.name.startswith(NAME)
    assert scenario.keep_out[0].name == NAME


@pytest.mark.parametrize("mark", [b"", codecs.BOM_UTF8])
def test_one_windows_line_does_not_garble_a_utf_8_file(tmp_path, mark):
    bench, scenario = (mark + text.encode() + b"# 13\xb0\n" for text in texts())
    assert load(tmp_path, bench, scenario)[1].keep_out[0].name == NAME


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"", "format: is missing"),
        (b"\x89PNG\r\n\x1a\n\0\0", "not text"),
        (b"# \x81", "not text"),
        (codecs.BOM_UTF16_LE + b"f", "not text"),
        (b"#" * (MAX_FILE_BYTES + 1), "larger than the limit of 1 MiB"),
        (b"a = " + b"[" * 5000, "nested too deeply"),
        (b"a = 1\na = 2\n", "not valid TOML.*line 2.*a = 2"),
        (b"a = [1,", "not valid TOML"),
        ("name = \u201csun\u201d".encode(), "line 1.*straight quotes"),
        ("a = \u22121".encode(), "plain minus"),
        ("a =\u00a01".encode(), "non-breaking space"),
        (b"a = 0,5", "decimals with a point"),
        (b"a = [0, .5]", "0 before the decimal point"),
        (rb'bench = "C:\Users\lab\bench.toml"', "write paths with /"),
        (b"```toml\nformat = 1\n```", "Markdown fence"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_file_that_cannot_be_read_says_why(tmp_path, content, words):
    (path := tmp_path / "scenario.toml").write_bytes(content)
    with pytest.raises(InputError, match=f"scenario.toml: .*{words}"):
        load_setup(str(path))


def test_a_file_that_cannot_be_opened(tmp_path, monkeypatch):
    def refuse(*_):
        raise PermissionError(13, "Permission denied")

    path = write_files(tmp_path)
    for method in ("open", "exists"):
        with monkeypatch.context() as patch:
            patch.setattr(Path, method, refuse)
            with pytest.raises(InputError, match=r"scenario.toml: Permission denied"):
                load_setup(str(path))


@pytest.mark.parametrize("name", bundled("scenario"))
def test_bundled_scenarios_load_by_name(name):
    setup = load_setup(name)
    assert setup.name == name
    assert setup.bench_source.path in bundled("bench").values()


def test_an_unknown_scenario_suggests_a_bundled_one():
    with pytest.raises(InputError, match="did you mean 'sun-avoidance'"):
        load_setup("sun-avoidence")


def test_the_bench_is_found_beside_the_scenario_with_either_slash(tmp_path):
    path = write_files(tmp_path, scenario_data({"bench": ".\\bench.toml"}))
    assert load_setup(str(path)).bench_source.path == tmp_path / "bench.toml"


def test_options_replace_the_bench_and_the_seed(tmp_path):
    setup = load_setup(str(write_files(tmp_path)), "agile", 0)
    assert (setup.bench_source.path.stem, setup.scenario.seed) == ("agile", 0)
    with pytest.raises(InputError, match="--seed: must be from 0"):
        load_setup("sun-avoidance", seed=-1)


def test_swapped_files_are_recognised(tmp_path):
    scenario = str(write_files(tmp_path))
    with pytest.raises(InputError, match=r"bench.toml: this is a bench"):
        load_setup(str(tmp_path / "bench.toml"))
    with pytest.raises(InputError, match=r"scenario.toml: this is a scenario"):
        load_setup(scenario, scenario)
