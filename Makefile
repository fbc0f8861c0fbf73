# Each target sets up what it needs. Only Python 3.11 or later and make are required.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/pytest --numprocesses 2 --dist worksteal
# The latest Python that is installed, on the PATH or by pyenv.
NEWEST_PYTHON ?= $(shell $(PYTHON) .ci/newest_python.py)
# libtpu must not reach a network. Where unshare is not allowed, run `make tpu OFFLINE=`.
OFFLINE ?= unshare --net --map-root-user
JAX_PEERS := $(shell grep -E '^(evosax|gymnax)=' benchmarks/peers.txt)
# Tracing, a resume and several devices.
ON_NEWEST := $(addprefix tests/tracing/test_,disk_cache.py rewriting.py fast_compile.py guard.py hazards.py structure.py) \
	tests/kernels/test_fusion.py \
	tests/results/test_checkpoint.py::test_four_then_six_equal_ten \
	tests/engine/test_cluster.py::test_devices_give_the_same_bits \
	tests/engine/test_cluster.py::test_callbacks_run_where_there_are_two_devices \
	tests/engine/test_cluster.py::test_processes_wait_for_one_that_is_late

.PHONY: paper hypothesis test thorough system slow lint docs notebooks newest estimates accelerators tpu gpu reference bench costs quality faults installs

paper: $(VENV)/installed
	$(BIN)/jaxga paper

# On a GPU: make hypothesis SCALE=10 EXTRAS=[cuda]
hypothesis: $(VENV)/installed
	$(BIN)/jaxga paper hypothesis --scale $(or $(SCALE),1)

test: $(VENV)/installed-dev
	$(PYTEST) -m 'not (thorough or slow or manual or system)'

thorough: $(VENV)/installed-dev
	$(PYTEST) -m 'thorough and not (slow or system)'

system: $(VENV)/installed-dev
	$(PYTEST) -m 'system and not slow'

slow: $(VENV)/installed-dev
	$(PYTEST) -m slow

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/installed-dev
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs out/docs
	$(PYTEST) -m manual tests/test_docs.py

notebooks: $(VENV)/installed-dev
	$(BIN)/python .ci/run_notebooks.py

newest:
	$(NEWEST_PYTHON) -m venv .venv-newest
	.venv-newest/bin/python -m pip install --quiet --upgrade --editable . jax pytest pytest-xdist hypothesis
	.venv-newest/bin/pytest --numprocesses 2 --dist worksteal -m 'not slow' $(ON_NEWEST)
	.venv-newest/bin/pytest --numprocesses 2 --dist worksteal -m '' 'tests/cli/test_check.py::test_every_family_finds_its_answer[cpu]' \
		tests/problems/test_factored.py::test_each_use_has_the_value_of_the_formed_matrix

estimates: .venv-h100/installed
	.venv-h100/bin/python benchmarks/accelerators.py h100 --guarded

accelerators: .venv-h100/installed
	.venv-h100/bin/python benchmarks/accelerators.py h100

tpu: .venv-v5e/installed
	TPU_SKIP_MDS_QUERY=1 $(OFFLINE) .venv-v5e/bin/python benchmarks/accelerators.py v5e

# On a GPU: make gpu EXTRAS=[cuda]
gpu: .venv-gpu/installed
	.venv-gpu/bin/python benchmarks/gpu.py $(ROWS)

# With an accelerator's code: make reference PLATFORM=gpu
reference: $(VENV)/installed
	$(BIN)/python benchmarks/reference.py $(PLATFORM) $(TRIALS)

# On an accelerator: make bench EXTRAS=[cuda]
bench: .venv-bench/installed
	.venv-bench/bin/python benchmarks/whole.py
	.venv-bench/bin/python benchmarks/compare.py
	.venv-bench/bin/python benchmarks/speed.py
	.venv-bench/bin/python benchmarks/evolving.py
	.venv-bench/bin/python benchmarks/training.py
	.venv-bench/bin/python benchmarks/sharing.py
	.venv-bench/bin/python benchmarks/suites.py
	.venv-bench/bin/python benchmarks/low_rank.py
	.venv-bench/bin/python benchmarks/regression.py speed

costs: $(VENV)/installed
	$(BIN)/python benchmarks/costs.py
	$(BIN)/python benchmarks/trials.py

quality: .venv-bench/installed
	.venv-bench/bin/python benchmarks/quality.py
	.venv-bench/bin/python benchmarks/genocliques.py
	.venv-bench/bin/python benchmarks/bbob.py
	.venv-bench/bin/python benchmarks/regression.py laws noise
	.venv-bench/bin/python benchmarks/solving.py $(JAXGA_INSTANCES)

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

.venv-gpu/installed: pyproject.toml benchmarks/peers.txt
	$(PYTHON) -m venv .venv-gpu
	.venv-gpu/bin/python -m pip install --quiet --editable '.$(EXTRAS)' $(JAX_PEERS) evox==1.4.1
	touch $@

# The counts and their limits are those of one compiler, so these two pin JAX.
.venv-h100/installed: pyproject.toml
	$(PYTHON) -m venv .venv-h100
	.venv-h100/bin/python -m pip install --quiet --no-compile --editable . jax==0.10.2 jax-cuda13-plugin==0.10.2 jax-cuda13-pjrt==0.10.2 nvidia-cuda-nvcc $(JAX_PEERS)
	touch $@

.venv-v5e/installed: pyproject.toml
	$(PYTHON) -m venv .venv-v5e
	.venv-v5e/bin/python -m pip install --quiet --no-compile --editable . 'jax[tpu]==0.10.2' $(JAX_PEERS)
	touch $@
