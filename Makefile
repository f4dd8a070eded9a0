# Every target builds its own environment in .venv. It needs only Python 3.11 or later.
PYTHON ?= python3
BIN := .venv/bin

LOWEST := .venv/lowest
QUICK_TESTS := tests/io/store/test_resume.py tests/io/radar/test_formats.py \
	tests/io/gauges/test_formats.py tests/io/test_export.py tests/areal/test_areas.py \
	tests/cluster/test_passing_faults.py tests/cluster/test_clouds.py

.PHONY: demo test lint docs lowest lowest-demo lowest-tests

demo: .venv/.installed
	$(BIN)/radcop demo demo --overwrite

test: .venv/.installed-dev
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal --maxfail 5

lint: .venv/.installed-dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

# Always from nothing, since Sphinx does not see that the code behind a notebook has changed.
docs: .venv/.installed-docs
	rm -rf docs/_build docs/_pictures docs/reference/generated
	$(BIN)/python -m docs.pictures
	$(BIN)/python -m sphinx --quiet --fail-on-warning --conf-dir docs \
		--doctree-dir docs/_build/doctrees . docs/_build/html
	@echo "Open docs/_build/html/index.html"

# The demo mostly compiles, so the tests run beside it.
lowest: $(LOWEST)/.installed
	$(MAKE) --jobs 2 lowest-demo lowest-tests

# Another version of numba would replace the kernels that are cached beside the source.
lowest-demo lowest-tests: export NUMBA_CACHE_DIR := $(abspath $(LOWEST))/kernels

lowest-demo: $(LOWEST)/.installed
	$(LOWEST)/bin/radcop demo $(LOWEST)/demo --overwrite --shape 20 20 --steps 600 --workers 1

# Old packages use what their newer dependencies deprecate.
lowest-tests: $(LOWEST)/.installed
	$(LOWEST)/bin/python -m pytest -q --maxfail 5 -W ignore::DeprecationWarning $(QUICK_TESTS)

# uv installs in seconds, where pip takes minutes.
$(LOWEST)/.installed: pyproject.toml .ci/lowest.py | $(BIN)/pip
	$(BIN)/pip install --quiet uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(LOWEST)
	$(BIN)/python .ci/lowest.py > $(LOWEST)/pins.txt
	$(BIN)/uv pip install --quiet --python $(LOWEST) --requirement $(LOWEST)/pins.txt --editable . \
		gcp-storage-emulator hypothesis 'moto[s3]' flask flask-cors openpyxl pytest pytest-timeout
	@touch $@

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit("Python 3.11 or later is needed: make PYTHON=python3.11" if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	@touch $@

.venv/.installed-docs: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[docs]'
	@touch $@ .venv/.installed

.venv/.installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[dev]'
	@# Only its schema is needed. Installed as usual, it would add a plugin to every dask command.
	$(BIN)/pip install --quiet --no-deps --upgrade --target .venv/operator dask-kubernetes
	@touch $@ .venv/.installed
