PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
LOWEST := .venv-lowest
INSTALLED := $(VENV)/.installed

.PHONY: demo test test-slow test-lowest lint bench notebooks docs

demo: $(INSTALLED)
	$(BIN)/mixzoo compare wine --model lpd -k 3

test: $(INSTALLED)
	$(BIN)/pytest -n 2

test-slow: $(INSTALLED)
	$(BIN)/pytest -n 2 -m slow

# The commands and the readers, on the lowest version of each dependency but torch that pyproject.toml declares.
test-lowest:
	$(PYTHON) -m venv $(LOWEST)
	grep -oE '"[a-z0-9-]+(\[[a-z,]+\])?>=[0-9.]+"' pyproject.toml | grep -vE '"(torch|setuptools)>' \
		| sed -E 's/"//g; s/\[.*\]//; s/>=/==/' > $(LOWEST)/constraints.txt
	grep '^torch==' constraints.txt >> $(LOWEST)/constraints.txt
	$(LOWEST)/bin/python -m pip install --quiet --constraint $(LOWEST)/constraints.txt \
		--editable ".[files,dask]" hypothesis pytest pytest-xdist xlwt
	$(LOWEST)/bin/pytest -n 2 tests/cli tests/io/test_published.py

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

notebooks: $(INSTALLED)
	$(BIN)/jupyter execute --inplace notebooks/*.ipynb

# Any warning fails the build. Open build/site/index.html.
docs: $(INSTALLED)
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --conf-dir docs/site --doctree-dir build/doctrees . build/site

bench: $(INSTALLED)
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".[bench]"
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.tables
	$(BIN)/python -m benchmarks.svi
	$(BIN)/python -m benchmarks.derived
	$(BIN)/python -m benchmarks.large
	$(BIN)/python -m benchmarks.scale
	if [ -n "$$MIXZOO_DATA" ]; then $(BIN)/python -m benchmarks.released 024cfe8; fi
	if [ -n "$$MIXZOO_DATA" ]; then $(BIN)/python -m benchmarks.priors speed; fi

$(INSTALLED): pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".[dev]"
	touch $@
