import re
from pathlib import Path

import pytest
from msgspec import inspect

from hil.config.bench import Bench, ControlSpec
from hil.config.checks import Checks, StepChecks
from hil.config.methods.convex import ConvexSpec
from hil.config.methods.potential import PotentialSpec
from hil.config.methods.steer_around import SteerAroundSpec
from hil.config.target import Target
from hil.executive.scenario_file import ScenarioFile as Scenario

DOCS = Path(__file__).parents[2] / "docs"
PAGE = DOCS / "reference/files.md"
POSE = "`attitude_xyzw`, `boresight`, `direction`"
ELSEWHERE = {
    Checks: "reference/checks.md",
    StepChecks: "reference/checks.md",
    PotentialSpec: "explanation/guidance/potential.md",
    ConvexSpec: "explanation/guidance/convex.md",
    SteerAroundSpec: "explanation/guidance/steer-around.md",
    Target: "explanation/guidance/steer-around.md",
}


def keys(kind, top=False):
    if isinstance(kind, inspect.StructType) and (top or kind.cls not in ELSEWHERE):
        if kind.tag_field:
            yield f'{kind.tag_field} = "{kind.tag}"'
        for field in kind.fields:
            yield field.name
            yield from keys(field.type)
    for name in ("item_type", "value_type"):
        if hasattr(kind, name):
            yield from keys(getattr(kind, name))
    for choice in getattr(kind, "types", ()):
        yield from keys(choice)


def tables(kind):
    """The keys of each table in a file. The kinds of a step, or of a link, count as one."""
    choices = getattr(kind, "types", (kind,))
    if structs := [choice for choice in choices if isinstance(choice, inspect.StructType)]:
        fields = [field for struct in structs for field in struct.fields]
        yield frozenset(field.name for field in fields)
        for field in fields:
            yield from tables(field.type)
    for choice in choices:
        for name in ("item_type", "value_type"):
            if hasattr(choice, name):
                yield from tables(getattr(choice, name))


def listed(section):
    """The keys in each of the page's tables, or in each row where that is a table of the file."""
    for table in re.findall(r"(?:^\|.*\n)+", section, re.MULTILINE):
        head, _, *rows = (line.split("|")[1:-1] for line in table.splitlines())
        column = next(index for index, cell in enumerate(head) if "key" in cell.lower())
        cells = [row[column].replace("a pose", POSE) for row in rows]
        for text in cells if head[0] == " Table " else [" ".join(cells)]:
            yield frozenset(re.findall(r"`(\w+)`", text))


@pytest.mark.parametrize(("file", "nested"), [(Bench, "baud"), (Scenario, "final_rate_deg_s")])
def test_the_page_lists_every_key_of_each_table_and_no_other(file, nested):
    section = (
        PAGE.read_text().split(f"\n## {file.__name__.removesuffix('File')}\n")[1].split("\n## ")[0]
    )
    found = set(keys(inspect.type_info(file)))
    assert nested in found
    assert {key for key in found if f"`{key}`" not in section} == set()
    expected = set(tables(inspect.type_info(file)))
    if file is Scenario:  # the page does not say these twice
        whole, step, control = (
            frozenset(table.__struct_fields__) for table in (Checks, StepChecks, ControlSpec)
        )
        expected = expected - {whole, control} | {whole - step}
    assert set(listed(section)) == expected


@pytest.mark.parametrize(("table", "page"), ELSEWHERE.items())
def test_a_methods_page_names_its_own_keys(table, page):
    found = set(keys(inspect.type_info(table), top=True))
    assert {key for key in found if f"`{key}`" not in (DOCS / page).read_text()} == set()
