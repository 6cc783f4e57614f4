PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
READY = $(VENV)/.installed
FOLDERS = data models inference diagnostics cli
PYTEST = $(BIN)/pytest -n auto --maxprocesses 4 --dist loadgroup

.PHONY: install demo test test-slice test-changed next-turn test-all test-oldest lint docs notebooks notebooks-slice bench accelerator

install: $(READY)

$(READY): pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
		"mixzoo needs Python 3.11 or later. Name one, as in: make PYTHON=python3.12")'
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@

demo: $(READY)
	$(BIN)/mixzoo demo

test: $(READY)
	$(PYTEST) -m 'not slow'

# The turn picks the slow tests and the notebook that CI runs. See tests/rotation.py.
TURN ?= $(shell $(BIN)/python tests/rotation.py)
test-slice: $(READY)
	$(PYTEST) --turn=$(TURN)

# The workers take the tests singly, so that the nearest to the change run first. Status 5 means
# that no slow test bears on the change.
MINUTES ?= 10
test-changed: $(READY)
	$(PYTEST) --dist load --maxschedchunk 1 -qq -rfE --turn=$(TURN) \
		--changed-for=$$((60 * $(MINUTES))) || test $$? = 5

next-turn: $(READY)
	echo $$(($(TURN) + 1)) >tests/turn.txt

# By default the workers would take single tests last, and one would end with the longest alone.
test-all: $(READY)
	$(PYTEST) --no-loadscope-reorder

# The tests of data/, with each dependency at the lower bound that pyproject.toml gives it.
OLDEST ?= .venv-oldest
$(OLDEST)/.installed: pyproject.toml
	test -x $(OLDEST)/bin/pip || $(PYTHON) -m venv $(OLDEST)
	sed -nE '/^dependencies/,/^]/ s/^ *"([A-Za-z0-9-]+)(\[.*\])?>=([0-9.]+)[^;]*(;.*)?",/\1==\3\4/p' \
		pyproject.toml >$(OLDEST)/bounds.txt
	$(OLDEST)/bin/pip install --quiet --no-compile --constraint $(OLDEST)/bounds.txt --editable . \
		hypothesis odfpy polars pytest pytest-timeout pytest-xdist xlwt
	touch $@

test-oldest: $(OLDEST)/.installed
	NUMBA_CACHE_DIR=$(abspath $(OLDEST))/.numba $(OLDEST)/bin/pytest -n 2 -m 'not slow' tests/data

# mypy cannot follow the package mapping, so it reads the folders through links.
lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	mkdir -p $(VENV)/src/mixzoo
	for folder in $(FOLDERS); do ln -sfn "$(CURDIR)/$$folder" $(VENV)/src/mixzoo/$$folder; done
	MYPYPATH=$(VENV)/src $(BIN)/mypy -p mixzoo

docs: $(READY)
	$(BIN)/python docs/generate.py

# JOBS=2 is quicker, and spoils the timings in two of them.
JOBS ?= 1
NOTEBOOKS ?= notebooks/*.ipynb
notebooks: $(READY)
	ls $(NOTEBOOKS) | PATH="$(abspath $(BIN)):$$PATH" xargs -n 1 -P $(JOBS) $(BIN)/python notebooks/execute.py

notebooks-slice: NOTEBOOKS = $(shell ls notebooks/*.ipynb | awk "NR == 1 + $(TURN) % $(words $(wildcard notebooks/*.ipynb))")
notebooks-slice: notebooks

# ONLY='Gibbs LDA' runs the tasks that hold one of those words, and keeps the other rows.
bench: $(READY)
	$(BIN)/pip install --quiet stepmix tomotopy
	Rscript -e 'library(bayesm); library(mclust); library(flexmix); library(MASS); library(cluster)' >/dev/null 2>&1 || \
		$$([ "$$(id -u)" = 0 ] || echo sudo) sh -c 'apt-get update && apt-get install -y r-cran-bayesm r-cran-mclust r-cran-flexmix r-cran-mass r-cran-cluster'
	$(BIN)/python benchmarks/run.py $(ONLY)

# It prefers a Python that already has mixzoo, since that is where your JAX and its device are.
# ONLY='right passes' runs some of its parts.
RESULTS ?= accelerator-results
HAS_MIXZOO = $(shell $(PYTHON) -c 'import importlib.util as u; print(u.find_spec("mixzoo") and 1 or "")')
accelerator:
	$(if $(HAS_MIXZOO),,$(MAKE) install)
	PYTHONPATH="benchmarks$${PYTHONPATH:+:$$PYTHONPATH}" $(if $(HAS_MIXZOO),$(PYTHON),$(BIN)/python) \
		-m accelerator "$(RESULTS)" $(ONLY)
