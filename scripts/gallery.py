"""Run the code on the gallery's pages, which redraws their figures. Arguments name pages; the default is all."""

from __future__ import annotations

import contextlib
import sys
from pathlib import Path

FOLDER = Path(__file__).resolve().parent.parent / "docs" / "gallery"
PAGES = sorted(page for page in FOLDER.glob("*.md") if page.name != "README.md")


def code_of(page: Path) -> str:
    return page.read_text(encoding="utf-8").partition("```python\n")[2].partition("```")[0]


def main(names: list[str]) -> None:
    with contextlib.chdir(FOLDER):
        for page in PAGES:
            if not names or page.stem in names:
                print(f"{page.name}:", flush=True)
                exec(code_of(page), {})


if __name__ == "__main__":
    main(sys.argv[1:])
