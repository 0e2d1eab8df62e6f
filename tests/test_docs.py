"""The documented snippets run, in order, page by page."""

import dataclasses
import doctest
import itertools
import json
import pkgutil
import re
import shlex
from pathlib import Path

import matplotlib
import pytest
from helpers import ROOT

import ee_cvx as ee

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FENCE = re.compile(r"^```(\w+)\n(.*?)^```", re.M | re.S)
# Blocks marked bash or py are set-up, hour-long or for a cluster.
RUNNABLE = [page for page in PAGES[1:] if re.search("^```(python|sh)$", page.read_text(encoding="utf-8"), re.M)]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


def run_commands(code, cli):
    """What the lines of a shell block print."""
    printed = ""
    for line in code.splitlines():
        command, *arguments = shlex.split(line, comments=True)
        outcome = cli(*arguments)
        assert (command, outcome.code) == ("ee-cvx", 0), line
        printed += outcome.out
    return printed


@pytest.mark.usefixtures("inline_benchmark")
def test_the_readme_shows_what_its_examples_print(cli, capsys):
    """Each example is followed by a text block, in which three dots stand for anything."""
    blocks, names, checked = FENCE.findall(PAGES[0].read_text(encoding="utf-8")), {}, 0
    for (language, code), (next_language, shown) in itertools.pairwise([*blocks, ("", "")]):
        if language == "python":
            exec(code, names)
            printed = capsys.readouterr().out
        elif language == "sh":
            printed = run_commands(code, cli)
        else:
            continue
        assert next_language == "text", f"no output is shown for:\n{code}"
        flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
        assert doctest.OutputChecker().check_output(shown, printed, flags), printed
        checked += 1
    assert checked >= 4


def test_the_readme_gives_the_makefiles_demo_for_windows():
    makefile = (ROOT / "Makefile").read_text(encoding="utf-8").replace("\\\n", "")
    texts = (makefile, PAGES[0].read_text(encoding="utf-8"))
    in_makefile, in_readme = (shlex.split(re.search("ee-cvx crosscheck .*", text)[0]) for text in texts)
    assert in_readme == in_makefile


@pytest.fixture
def short_studies(monkeypatch, inline_benchmark):
    """`ee.sweep` does two runs of a study, in this process. The long form of the test does them all."""
    if not inline_benchmark:
        return
    sweep = ee.sweep
    monkeypatch.setattr(
        ee, "sweep", lambda study, **given: sweep(dataclasses.replace(study, runs=2), **given | {"workers": 1})
    )


@pytest.mark.usefixtures("inline_benchmark")
@pytest.mark.parametrize("page", RUNNABLE, ids=lambda page: page.stem)
def test_snippets(page, cli):
    names = {}
    for language, code in FENCE.findall(page.read_text(encoding="utf-8")):
        if language == "python":
            exec(code, names)
        elif language == "sh":
            run_commands(code, cli)
        elif language in ("toml", "csv"):
            Path(code.split()[1]).write_text(code)
        elif language == "json":
            Path("x.json").write_text(code)
            assert ee.solve(ee.load("x.json")).status == "optimal"


@pytest.mark.usefixtures("inline_benchmark", "short_studies")
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebooks(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    names = {}
    cells = [cell for cell in json.loads(path.read_text(encoding="utf-8"))["cells"] if cell["cell_type"] == "code"]
    for cell in cells:
        exec("".join(cell["source"]), names)
    assert len(names["table"]) > 1
    assert all(cell["execution_count"] for cell in cells)  # it is stored with its outputs


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CONTRIBUTING.md"], ids=lambda page: page.stem)
def test_links(page):
    for target, _, anchor in re.findall(r"\]\(([\w./-]*)(#([\w-]+))?\)", page.read_text(encoding="utf-8")):
        linked = page.parent / target if target else page
        assert linked.exists()
        if anchor:
            headings = re.findall("^#+ (.*)", linked.read_text(encoding="utf-8"), re.M)
            assert anchor in ["-".join(re.sub(r"[^\w -]", "", heading.lower()).split()) for heading in headings]


def test_every_public_name_and_field_is_documented():
    reference, model = ((ROOT / "docs" / f"{name}.md").read_text(encoding="utf-8") for name in ("reference", "model"))
    assert not [name for name in ee.__all__ if f"`{name}" not in reference]
    fields = [field.name for kind in (ee.System, ee.Scenario, ee.Instance) for field in dataclasses.fields(kind)]
    assert not [name for name in fields if f"`{name}`" not in model]


def test_every_method_of_a_model_and_every_ready_variant_is_documented():
    page = (ROOT / "docs" / "variants.md").read_text(encoding="utf-8")
    methods = [name for name in dir(ee.OfflineModel) if name.startswith(("add_", "set_"))]
    assert not [name for name in (*methods, *ee.variants.__all__) if f"`{name}(" not in page]


def test_the_reference_has_every_field_of_a_solution():
    page = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    assert not [field.name for field in dataclasses.fields(ee.Solution) if f"`{field.name}`" not in page]


def test_every_function_that_the_mathematics_names_exists():
    """The page names a function by its path within the package, such as `proof.bound.dual`."""
    page = (ROOT / "docs" / "mathematics.md").read_text(encoding="utf-8")
    dotted = re.findall(r"`(\w+(?:\.\w+)+)`", page)
    names = [name for name in dotted if not name.startswith(("ee.", "solution."))]
    assert len(names) > 20
    for name in names:
        function = pkgutil.resolve_name(f"ee_cvx.{name}")
        assert callable(function), name
        assert f"ee_cvx.{name}".startswith(f"{function.__module__}."), f"{name} is only imported there"
