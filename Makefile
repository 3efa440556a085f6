# Every target sets up what it needs in a virtual environment of its own.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test slow lint bench

demo: $(VENV)/.demo
	$(BIN)/jaxabc mixture --out out

test: $(VENV)/.test
	$(BIN)/pytest -n auto --dist loadfile -m "not slow"

# The slow tests: the notebooks, the wheel and the experiments.
slow: $(VENV)/.test
	$(BIN)/pytest -n auto -m slow

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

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
	$(BIN)/pip install -q -e ".[plot,arviz,learn,pandas]" --group test
	touch $@

$(VENV)/.bench: $(VENV)/.pip pyproject.toml
	$(BIN)/pip install -q -e ".[learn]" --group bench
	touch $@
