# Each target sets up what it needs. Only Python 3.11 or later and make are required.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: paper test lint docs reference bench costs quality faults installs

paper: $(VENV)/installed
	$(BIN)/jaxga paper

test: $(VENV)/installed-dev
	$(BIN)/pytest --numprocesses 2 --dist worksteal

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/installed-dev
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs out/docs

reference: $(VENV)/installed
	$(BIN)/jaxga paper u-f1 m-f1 uc-f1 u-f2 m-f2 q qc
	$(BIN)/python benchmarks/reference.py

# On an accelerator: make bench EXTRAS=[cuda]
bench: .venv-bench/installed
	.venv-bench/bin/python benchmarks/compare.py

costs: $(VENV)/installed
	$(BIN)/python benchmarks/costs.py

quality: $(VENV)/installed
	$(BIN)/python benchmarks/quality.py $(JAXGA_INSTANCES)
	$(BIN)/python benchmarks/quality.py $(JAXGA_INSTANCES) solve

faults: $(VENV)/installed-dev
	$(BIN)/python .ci/planted_faults.py

installs:
	bash .ci/installs

$(VENV)/installed: pyproject.toml
	$(PYTHON) -c 'import sys; sys.exit("jaxga needs Python 3.11 or later: make PYTHON=python3.11" if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable '.$(EXTRAS)'
	touch $@

$(VENV)/installed-dev: $(VENV)/installed constraints.txt
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@

.venv-bench/installed: pyproject.toml benchmarks/peers.txt
	$(PYTHON) -m venv .venv-bench
	.venv-bench/bin/python -m pip install --quiet --editable '.$(EXTRAS)' --requirement benchmarks/peers.txt
	touch $@
