"""The manual's examples run, its links lead somewhere, and it leaves nothing out."""

import doctest
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import engine
from app.core.clock import MINUTE
from app.core.settings import Settings
from harness.servers import ROOT, Server, environment
from tests.support.times import wait_if_midnight_is_within

PAGES = {
    path: path.read_text() for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
}
BLOCK = re.compile(r"^```(console|pycon)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def page_name(path):
    return str(path.relative_to(ROOT))


def run_commands(block, folder):
    """Compares output apart from white space, with `...` standing for anything.

    A command goes on in the lines after it that are indented by four spaces.
    """
    path = os.pathsep.join((str(Path(sys.executable).parent), os.environ["PATH"]))
    for example in re.split(r"^\$ ", block, flags=re.MULTILINE)[1:]:
        command, expected = re.split(r"\n(?! {4})", example, maxsplit=1)
        output = subprocess.check_output(
            command, shell=True, cwd=folder, env=environment() | {"PATH": path}, text=True
        )
        pattern = ".*".join(map(re.escape, "".join(expected.split()).split("...")))
        assert re.fullmatch(pattern, "".join(output.split())), f"{command}\n{output}"


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(PAGES[page])], ids=page_name
)
def test_the_examples_run(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    names = {}
    wait_if_midnight_is_within(3 * MINUTE)  # since pages show what a campaign has spent today
    with Server(tmp_path) as server:
        for kind, block in BLOCK.findall(PAGES[page].replace("http://127.0.0.1:8000", server.url)):
            if kind == "console":
                run_commands(block, tmp_path)
            else:
                session = doctest.DocTestParser().get_doctest(block, names, page.name, None, 0)
                assert (
                    doctest.DocTestRunner(optionflags=doctest.ELLIPSIS)
                    .run(session, clear_globs=False)
                    .failed
                    == 0
                )
                names = session.globs


@pytest.mark.parametrize("page", PAGES, ids=page_name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", PAGES[page]):
        path = (page.parent / target).resolve() if target else page
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", PAGES[path], re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_the_pages_that_the_source_names_exist():
    folders = "app", "benchmarks", "client", "engine", "examples", "migrations"
    sources = [path.read_text() for folder in folders for path in ROOT.glob(f"{folder}/**/*.py")]
    named = set(re.findall(r"docs/[\w/-]+\.md", "\n".join(sources)))
    assert named
    assert [page for page in named if not (ROOT / page).exists()] == []


def test_the_index_lists_every_page():
    index = ROOT / "docs/README.md"
    for page in set(ROOT.glob("docs/**/*.md")) - {index}:
        assert f"({page.relative_to(index.parent)})" in PAGES[index]


def test_every_setting_is_listed_with_its_default():
    page = PAGES[ROOT / "docs/reference/settings.md"]
    for name, field in Settings.model_fields.items():
        stated = re.search(rf"`CLEARSLOT_{name.upper()}` \(`?([^`,)]+)", page)
        assert stated, name
        value = None if stated[1] == "none" else stated[1]
        assert getattr(Settings.model_validate({name: value}), name) == field.default, name


def test_every_export_of_the_engine_is_listed():
    for name in engine.__all__:
        assert f"`{name}" in PAGES[ROOT / "docs/reference/library.md"]
