"""The manual's links lead somewhere, and its examples do what it says."""

import os
import re
import shlex
from collections import Counter
from functools import cache
from pathlib import Path
from urllib.parse import unquote, urlsplit

import pytest
from markdown_it import MarkdownIt

from hil.law import Tick
from tests.processes import ROOT

README, DOCS = ROOT / "README.md", ROOT / "docs"
TASKS = {
    "first slew": "tutorial.md",
    "own control law": "guides/own-control-law.md",
    "flight software": "guides/flight-software.md",
    "own driver": "guides/own-driver.md",
    "CI": "guides/ci.md",
    "pandas": "guides/data.md",
}


def pages():
    """Every Markdown file, but for those in hidden folders and virtual environments."""
    for folder, inner, files in os.walk(ROOT):
        if "pyvenv.cfg" in files:
            inner.clear()
            continue
        inner[:] = [name for name in inner if not name.startswith(".")]
        yield from (Path(folder, name) for name in files if name.endswith(".md"))


@cache
def tokens(page):
    return MarkdownIt("commonmark").enable("table").parse(page.read_text("utf-8"))


def words_of(inline):
    return "".join(part.content for part in inline if part.type in ("text", "code_inline"))


def anchors(page):
    """As GitHub makes them from headings."""
    seen = Counter()
    for opening, heading in zip(tokens(page), tokens(page)[1:], strict=False):
        if opening.type == "heading_open":
            slug = re.sub(r"[^\w\- ]", "", words_of(heading.children).lower()).replace(" ", "-")
            yield f"{slug}-{seen[slug]}" if seen[slug] else slug
            seen[slug] += 1


def links(page):
    """The words, file and anchor of each link or image that stays in the repository."""
    for token in tokens(page):
        parts = token.children or []
        for index, part in enumerate(parts):
            if part.type not in ("link_open", "image"):
                continue
            url = urlsplit(part.attrs.get("href", part.attrs.get("src")))
            if not (url.scheme or url.netloc):
                end = next((i for i, p in enumerate(parts) if i > index and p.nesting < 0), index)
                target = (page.parent / unquote(url.path)).resolve() if url.path else page
                yield words_of(parts[index:end]), target, unquote(url.fragment)


def broken_links(page):
    return [
        f"{os.path.relpath(target, page.parent)}#{anchor}".rstrip("#")
        for _, target, anchor in links(page)
        if not target.exists()
        or (anchor and not (target.suffix == ".md" and anchor in anchors(target)))
    ]


def pages_linked_from(sources):
    targets = {target for page in sources for _, target, _ in links(page)}
    targets = {target / "README.md" if target.is_dir() else target for target in targets}
    return {target for target in targets if target.suffix == ".md" and target.exists()}


def blocks(page):
    """The heading, language and text of each fenced block."""
    heading = ""
    for token, following in zip(tokens(page), [*tokens(page)[1:], None], strict=True):
        if token.type == "heading_open":
            heading = following.content
        elif token.type == "fence":
            yield heading, token.info, token.content


@pytest.mark.parametrize("page", sorted(pages()), ids=lambda page: str(page.relative_to(ROOT)))
def test_every_link_and_anchor_resolves(page):
    assert broken_links(page) == []


def test_broken_links_are_found_and_sound_ones_are_not(tmp_path):
    page = tmp_path.resolve() / "a.md"
    page.write_text(
        "# `hil run`: what's new?\n## Twice\n## Twice\n```sh\n# comment [x](code.md)\n```\n"
        "[a](#hil-run-whats-new) [b](a.md#twice-1) [c](https://example.org/x.md) `[d](code.md)`\n"
        "[e](#comment) [two\nlines](gone.md) ![f](gone.png)\n\n| g |\n|---|\n| [h](#twice-2) |\n"
    )
    assert broken_links(page) == ["a.md#comment", "gone.md", "gone.png", "a.md#twice-2"]


def test_every_page_is_reachable_from_the_readme():
    reached = {README}
    while new := pages_linked_from(reached) - reached:
        reached |= new
    assert set(pages()) - reached == set()


@pytest.mark.parametrize(("task", "page"), TASKS.items())
def test_a_link_that_names_the_task_is_within_two_of_the_readme(task, page):
    near = {README} | pages_linked_from({README})
    assert DOCS / page in {to for each in near for words, to, _ in links(each) if task in words}


def test_the_guide_to_control_laws_lists_the_fields_of_a_tick():
    page = (DOCS / "guides/own-control-law.md").read_text("utf-8")
    assert tuple(re.findall(r"^\| `(\w+)` \|", page, re.MULTILINE)) == Tick.__struct_fields__


def test_the_guide_to_flight_software_passes_as_it_stands(hil, tmp_path):
    texts = {kind: text for _, kind, text in [*blocks(DOCS / "guides/flight-software.md")][::-1]}
    (tmp_path / "adcs.py").write_text(texts["python"])
    (tmp_path / "scenario.toml").write_text(texts["toml"])
    assert hil("run", "scenario.toml", "--no-record")[0] == 0


def add_lines(path, diff):
    lines = diff.splitlines(keepends=True)
    before = "".join(line[1:] for line in lines if not line.startswith("+"))
    text = path.read_text("utf-8")
    assert text.count(before) == 1, before
    path.write_text(text.replace(before, "".join(line[1:] for line in lines)), "utf-8")


def fields(line, number=float):
    return [number(word) if re.fullmatch(r"\d+(\.\d+)?", word) else word for word in line.split()]


def assert_printed(shown, output):
    """In order, and with numbers to 1%, as another processor may round differently."""
    printed = map(fields, output.splitlines())
    for line in shown.splitlines():
        if line != "...":
            expected = fields(line, lambda word: pytest.approx(float(word), rel=0.01))
            assert expected in printed, f"{line}\nis not in\n{output}"


@pytest.mark.slow
def test_the_tutorial_runs_and_ends_as_it_says(commands):
    statuses, output = [], ""
    for heading, language, text in blocks(DOCS / "tutorial.md"):
        if heading == "Install":  # the tests run in an installation already
            continue
        if language == "diff":
            add_lines(commands.folder / "scenario.toml", text)
        elif language == "text":
            assert_printed(text, output)
        else:
            assert language == "sh"
            for line in text.splitlines():
                program, *arguments = shlex.split(line, comments=True)
                if program == "cd":
                    commands.folder /= arguments[0]
                    continue
                assert program == "hil"
                command, said = commands.hil(*arguments), re.search(r"# exits .* (\d)$", line)
                statuses.append(command.wait(600))
                output = command.output
                assert statuses[-1] == (int(said[1]) if said else 0), output
    assert set(statuses) == {0, 1}
    page = (DOCS / "tutorial.md").read_text("utf-8")
    reports = re.findall(r"runs/[\w/]+\.html", page)
    assert reports
    assert [name for name in reports if "<svg" not in (commands.folder / name).read_text()] == []


@pytest.mark.slow
def test_the_flight_computers_script_spins_an_emulated_wheel(commands):
    page = DOCS / "guides/flight-computer.md"
    (script,) = (text for _, language, text in blocks(page) if language == "python")
    assert commands.hil("init").wait(60) == 0
    commands.emulate("scenario.toml")
    client = commands.python("-c", script)
    assert client.wait(60) == 0, client.output
    assert int(re.search(r"reached (\d+) rpm", client.output)[1]) >= 300
