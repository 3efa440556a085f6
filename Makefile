# Every target sets up what it needs in a virtual environment of its own.
PYTHON ?= python3
VENV ?= .venv
GPU_VENV ?= .venv-gpu
BIN = $(VENV)/bin
# Further requirements for the tests, such as PINS="jax==0.7.2 jaxlib==0.7.2".
PINS ?=
TEST_GROUPS ?= --group flax
# The libraries that the benchmarks run beside jaxabc: bench, or bayesflow.
PEERS ?= bench

.PHONY: demo test slow test-jax notebooks lint bench gpu-check

demo: $(VENV)/.demo
	$(BIN)/jaxabc mixture --out out

test: $(VENV)/.test
	$(BIN)/pytest -n auto --dist loadfile -m "not slow"

# The slow tests: the notebooks, the wheel, the experiments, and whatever trains or takes long.
slow: $(VENV)/.test
	$(BIN)/pytest -n auto -m slow

# The quick tests of whatever leans on JAX's internals or on stored files, for other versions of JAX.
test-jax: $(VENV)/.test
	$(BIN)/pytest -n auto --dist loadfile -m "not slow" tests/engine tests/random tests/kernels \
		tests/learning tests/releases tests/inference/test_infer.py tests/model/test_callback.py \
		tests/samplers/test_bad_input.py tests/runtime/test_checkpoint.py

# Runs the notebooks, and stores them with their outputs.
notebooks: $(VENV)/.test
	STORE_NOTEBOOKS=1 $(BIN)/pytest -m slow tests/test_notebooks.py

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo

# Compiles every program for two GPUs, on any Linux machine. Its environment takes 1.5 GB.
gpu-check: $(GPU_VENV)/.gpu
	JAX_PLATFORMS=cpu $(GPU_VENV)/bin/python -m benchmarks.gpu_census $(ARGS)

$(GPU_VENV)/.gpu: pyproject.toml
	$(PYTHON) -m venv $(GPU_VENV)
	$(GPU_VENV)/bin/pip install -q "pip>=25.1"
	$(GPU_VENV)/bin/pip install -q -e ".[learn]" --group gpu-compiler
	touch $@

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks $(ARGS)

$(VENV)/.pip:
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "jaxabc needs Python 3.11 or newer: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q "pip>=25.1"
	touch $@

$(VENV)/.demo: $(VENV)/.pip pyproject.toml
	$(BIN)/pip install -q -e ".[plot]"
	touch $@

$(VENV)/.test: $(VENV)/.pip pyproject.toml
	$(BIN)/pip install -q -e ".[plot,arviz,learn,pandas]" $(PINS) --group test $(TEST_GROUPS)
	touch $@

$(VENV)/.bench: $(VENV)/.pip pyproject.toml
	$(BIN)/pip install -q -e ".[learn]" --group $(PEERS)
	touch $@
