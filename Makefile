# Every target sets up what it needs in a virtual environment of its own.
PYTHON ?= python3
VENV ?= .venv
GPU_VENV ?= .venv-gpu
BIN = $(VENV)/bin
# The versions for test-jax, such as PINS="jax==0.7.2 jaxlib==0.7.2".
PINS ?=
# The libraries that the benchmarks run beside jaxabc: bench, bayesflow, sbijax or pypomp.
PEERS ?= bench

.PHONY: demo test slow exhaustive test-jax notebooks lint docs bench gpu-check tpu-check

demo: $(VENV)/.demo
	$(BIN)/jaxabc mixture --out out

test: $(VENV)/.test
	$(BIN)/pytest -n auto --dist loadfile -m "not slow"

# The slow tests: the notebooks, the wheel, the experiments, and whatever trains or takes long.
slow: $(VENV)/.test
	$(BIN)/pytest -n auto --dist worksteal -m "slow and not exhaustive"

# The longest, for which .ci/run has no time.
exhaustive: $(VENV)/.test
	$(BIN)/pytest -n auto -m exhaustive

# The quick tests of whatever leans on JAX's internals or on stored files, for other versions of JAX.
test-jax: $(VENV)/.test-jax
	$(BIN)/pytest -m "not slow" tests/compiling tests/engine tests/kernels/test_densities.py \
		tests/random/test_jumps.py tests/releases tests/inference/test_posteriors.py \
		tests/runtime/test_checkpoint.py tests/samplers/pmc/test_filtering.py \
		tests/model/test_priors.py tests/model/test_callback.py tests/samplers/test_bad_input.py

# Runs the notebooks, and stores them with their outputs.
notebooks: $(VENV)/.test
	STORE_NOTEBOOKS=1 $(BIN)/pytest -m slow tests/test_notebooks.py

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo

# The manual as a site, in build/docs. A warning is an error.
docs: $(VENV)/.docs
	$(BIN)/sphinx-build -q -E --fail-on-warning docs build/docs

# Compiles every program for two GPUs, on any Linux machine. Its environment takes 1.5 GB.
gpu-check: $(GPU_VENV)/.gpu
	JAX_PLATFORMS=cpu $(GPU_VENV)/bin/python -m benchmarks.gpu_census $(ARGS)

$(GPU_VENV)/.gpu: pyproject.toml
	$(PYTHON) -m venv $(GPU_VENV)
	$(GPU_VENV)/bin/pip install -q "pip>=25.1"
	$(GPU_VENV)/bin/pip install -q --no-compile -e ".[learn]" --group gpu-compiler
	touch $@

# The same for a TPU, whose compiler takes 0.7 GB more and is too slow for CI.
tpu-check: $(GPU_VENV)/.gpu
	$(GPU_VENV)/bin/pip install -q --group tpu-compiler
	JAX_PLATFORMS=cpu $(GPU_VENV)/bin/python -m benchmarks.gpu_census --cards v5e $(ARGS)

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks $(ARGS)

$(VENV)/.pip:
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "jaxabc needs Python 3.11 or newer: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q "pip>=25.1"
	touch $@

$(VENV)/.demo: $(VENV)/.pip pyproject.toml
	$(BIN)/pip install -q --no-compile -e ".[plot]"
	touch $@

$(VENV)/.test: $(VENV)/.pip pyproject.toml
	$(BIN)/pip install -q --no-compile -e ".[plot,arviz,learn,pandas]" --group test
	touch $@

$(VENV)/.test-jax: $(VENV)/.pip pyproject.toml
	$(BIN)/pip install -q --no-compile -e ".[learn,pandas]" $(PINS) --group test-jax
	touch $@

$(VENV)/.docs: $(VENV)/.pip pyproject.toml
	$(BIN)/pip install -q --no-compile -e . --group docs
	touch $@

$(VENV)/.bench: $(VENV)/.pip pyproject.toml
	$(BIN)/pip install -q --no-compile -e ".[learn]" --group $(PEERS)
	touch $@
