"""The generated parts of the manual are current, and what is added to the code reaches them."""

from typing import Annotated

import pytest
import typer
from msgspec import Meta
from msgspec.inspect import type_info

from docs import generate
from docs.generate import DOCS, PAGES, KeyPage, UndocumentedError, filled
from hil.executive.scenario_file import ScenarioFile
from hil.schema import Positive, Table

PLACES = (
    "# Top\n<!-- generated: rig -->\n<!-- end -->\n<!-- generated: other tables -->\n<!-- end -->"
)


class Part(Table, frozen=True, kw_only=True):
    name: str = "# not a comment"  # what it is called


class Lamp(Part, frozen=True, kw_only=True):
    name: str = "lamp"
    # How long it takes
    # to warm up.
    warm_up_s: Annotated[float, Meta(gt=0, le=60)] = 2.0
    rate_deg_s: Positive  # How fast it turns.


class Rig(Table, frozen=True):
    lamps: Annotated[tuple[Lamp, ...], Meta(max_length=3)] = ()  # Light sources.


class Unexplained(Table, frozen=True):
    height_m: float  # This comment belongs to the height alone.
    width_m: float


@pytest.mark.parametrize("name", [name for name in PAGES if (DOCS / name).exists()])
def test_the_page_is_current(name):
    text = (DOCS / name).read_text("utf-8")
    assert text == filled(text, PAGES[name](text)), "run `make docs`"


def test_a_new_table_documents_itself():
    lines = filled(PLACES, KeyPage("rig", Rig, PLACES).blocks()).splitlines()
    assert "## `lamps`" in lines
    assert [line for line in lines if line.startswith("| `")] == [
        "| `lamps` | list of up to 3 [tables](#lamps) |  |  | Light sources. |",
        "| `rate_deg_s` | number > 0 | deg/s | required | How fast it turns. |",
        '| `name` | text |  | `"lamp"` | What it is called. |',
        "| `warm_up_s` | number > 0 and ≤ 60 | s | `2` | How long it takes to warm up. |",
    ]


def test_a_key_with_no_comment_is_an_error():
    with pytest.raises(UndocumentedError, match=r"Unexplained\.width_m needs a comment"):
        KeyPage("rig", Unexplained, PLACES).blocks()


def test_a_new_command_documents_itself_unless_it_lacks_help(monkeypatch):
    app = typer.Typer(add_completion=False)
    app.callback()(lambda: None)
    monkeypatch.setattr(generate, "app", app)

    @app.command()
    def warm(lamp: Annotated[int, typer.Option(metavar="N", help="Which one.")] = 1):
        """Warm a lamp."""

    written = generate.command_blocks("")["other commands"]
    assert written.startswith("## `hil warm`")
    assert "| `--lamp N` | `1` | Which one. |" in written

    @app.command()
    def cool(lamp: int = 1):
        """Cool a lamp."""

    with pytest.raises(UndocumentedError, match="hil cool: --lamp LAMP needs a help text"):
        generate.command_blocks("")


@pytest.mark.parametrize("blocks", [{"rig": ""}, {"rig": "", "other tables": "", "more": ""}])
def test_a_page_with_a_block_too_many_or_too_few_is_an_error(blocks):
    with pytest.raises(UndocumentedError, match="missing or unknown"):
        filled(PLACES, blocks)


def test_the_table_of_modes_says_where_each_goes_next():
    rows = generate.mode_table().splitlines()
    (row,) = (row for row in rows if row.startswith("| `ARMING` | armed |"))
    assert row.endswith("`RUNNING`: its work is done<br>`IDLING`: a fault, or an abort |")


@pytest.mark.parametrize(
    ("block", "page"),
    [
        ("scenario.checks", "reference/checks.md"),
        ("scenario.steps.checks", "reference/checks.md"),
        ("scenario.checks.bounds", "reference/checks.md"),
        ("scenario.steps.potential", "explanation/guidance/potential.md"),
        ("scenario.steps.convex", "explanation/guidance/convex.md"),
        ("scenario.steps.steer_around", "explanation/guidance/steer-around.md"),
        ("scenario.steps.target", "explanation/guidance/steer-around.md"),
    ],
)
def test_the_page_that_explains_a_table_names_all_its_keys(block, page):
    tables = dict(generate.tables_under(type_info(ScenarioFile), "scenario"))
    text = (DOCS / page).read_text("utf-8")
    assert [field.name for field in tables[block][0].fields if f"`{field.name}`" not in text] == []
