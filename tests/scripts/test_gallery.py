import re
from pathlib import Path

import pytest

from gallery import PAGES, code_of

TESTED_WITH_THEIR_SOLVERS = ("grossman_hart", "phelan_townsend")


@pytest.mark.parametrize("page", [x for x in PAGES if x.stem not in TESTED_WITH_THEIR_SOLVERS], ids=lambda x: x.stem)
def test_a_page_prints_its_table_and_the_known_result(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(code_of(page), {})
    printed = [float(x) for x in capsys.readouterr().out.splitlines()[-1].split()]
    table = page.read_text().partition("| known | ours |")[2].replace("\N{MINUS SIGN}", "-")
    rows = [[float(x) for x in row] for row in re.findall(r"(-?[\d.]+) \| (-?[\d.]+) \|$", table, re.MULTILINE)]
    for column in zip(*rows, strict=True):
        assert printed == pytest.approx(column, abs=1.5e-6)
    assert rows and Path(page.stem + ".png").exists() and code_of(page).count("\n") < 30
