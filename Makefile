PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt --editable
PYTEST := $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal --quiet

# Without cached bytecode, every process that a job or a test starts would compile torch's sources again.
unexport PYTHONDONTWRITEBYTECODE

.DEFAULT_GOAL := run
.PHONY: paper run test test-all benchmark gallery docs install

paper: install  ## the paper's own algorithm at full budget, its 42 figures and the report; ARGS adds overrides
	$(BIN)/python scripts/paper.py $(ARGS)

run: install  ## the same 42 sweeps with the newton solver; ARGS adds overrides
	$(BIN)/python scripts/train.py sweep=paper $(ARGS)

test: .venv/.dev  ## lint, types and tests
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy & types=$$!; $(PYTEST) -m 'not slow'; tests=$$?; wait $$types && exit $$tests

test-all: test  ## and the slow tests too
	$(PYTEST) -m slow

benchmark: .venv/.benchmark
	$(BIN)/python scripts/benchmark.py $(ARGS)

gallery: install  ## redraw the figures of docs/gallery
	$(BIN)/python scripts/gallery.py

docs: .venv/.docs  ## the manual, in site/; a broken link or a bad docstring fails it
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs . site

install: .venv/.base

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.base: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) .
	touch $@

.venv/.%: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) '.[$*]' --no-compile
	touch $@ .venv/.base
