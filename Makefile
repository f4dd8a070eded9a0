# Every target builds its own environment in .venv. It needs only Python 3.11 or later.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint

demo: .venv/.installed
	$(BIN)/radcop demo demo --overwrite

test: .venv/.installed-dev
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal --maxfail 5

lint: .venv/.installed-dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit("Python 3.11 or later is needed: make PYTHON=python3.11" if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	@touch $@

.venv/.installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[dev]'
	@# Only its schema is needed. Installed as usual, it would add a plugin to every dask command.
	$(BIN)/pip install --quiet --no-deps --upgrade --target .venv/operator dask-kubernetes
	@touch $@ .venv/.installed
