import enum
import inspect
import os
import re
import shlex
import sys
import sysconfig
import venv
import zipfile

import pytest
from helpers import ROOT, records, run, write

import contract_lab


def test_the_wheel_runs_outside_the_checkout(tmp_path):
    built = run(
        [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", str(tmp_path), str(ROOT)], tmp_path
    )
    assert built.returncode == 0, built.stderr
    (wheel,) = tmp_path.glob("*.whl")
    assert "contract_lab/py.typed" in zipfile.ZipFile(wheel).namelist()
    venv.create(tmp_path / "env", symlinks=True)
    python = tmp_path / "env/bin/python"
    installed = run(
        [sys.executable, "-m", "pip", "--python", str(python), "install", "--no-deps", "--no-index", str(wheel)],
        tmp_path,
    )
    assert installed.returncode == 0, installed.stderr
    # The dependencies are borrowed. Their folder's own .pth files, which point at the checkout, are not read.
    write(next(tmp_path.glob("env/lib/*/site-packages")) / "dependencies.pth", sysconfig.get_path("purelib"))
    assert run([python, "-c", "import contract_lab; print(contract_lab.__file__)"], tmp_path).stdout.startswith(
        str(tmp_path)
    )
    solved = run(
        [tmp_path / "env/bin/contract-lab", "sweep=logistic/c", "figures.enabled=false", "hydra.run.dir=out"], tmp_path
    )
    assert solved.returncode == 0, solved.stderr
    assert [(record["status"], record["notes"]) for record in records(tmp_path / "out")] == [("converged", [])] * 6
    assert run([tmp_path / "env/bin/contract-lab-plot", "out", "--no-economics"], tmp_path).returncode == 0
    assert (tmp_path / "out/figures/logistic_c.pdf").exists()


def test_the_tutorial_runs_as_written(cli):
    text = (ROOT / "docs/tutorial.md").read_text()
    for name, language, code in re.findall(
        r"(?:^`([^`\n]+)`:\n\n)?^```(\w+)\n(.*?)^```", text, re.MULTILINE | re.DOTALL
    ):
        if name:
            write(name, code)
        elif language == "python":
            exec(code, {})
        else:
            exit_code, printed = cli(*shlex.split(code)[1:])
            assert exit_code == 0, printed
    promised = re.findall(r"`(\w+/[\w./]+\.(?:png|html))`", text)
    assert len(promised) == 3
    assert [path for path in [*promised, "optimum.png", "fee.png"] if not os.path.exists(path)] == []


PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md")), *sorted(ROOT.glob("contract_lab/**/*.md"))]
PAGES = [page for page in PAGES if page.parent.name != "reference"]  # which make docs writes, and checks


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_in_the_docs_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in headings]


@pytest.mark.parametrize("name", contract_lab.__all__)
def test_a_public_name_has_a_docstring_and_a_place_in_the_guide(name):
    docstring = getattr(contract_lab, name).__doc__
    assert docstring and not docstring.startswith(f"{name}(")  # which a dataclass makes up
    assert re.search(rf"`cl\.{name}\b", (ROOT / "docs/library.md").read_text())


@pytest.mark.parametrize("name", contract_lab.__all__)
def test_a_public_docstring_gives_each_argument_and_no_other(name):
    member = getattr(contract_lab, name)
    has_builtin_arguments = isinstance(member, type) and issubclass(member, list | enum.Enum)
    arguments = [] if has_builtin_arguments else inspect.signature(member).parameters
    section = re.search(r"^(?:Args|Attributes):\n((?:    .*\n?)+)", inspect.getdoc(member), re.MULTILINE)
    given = re.findall(r"^    \**(\w+): \S", section[1], re.MULTILINE) if section else []
    assert sorted(given) == sorted(arguments), "list each as 'name: what it is', indented under 'Args:'"
