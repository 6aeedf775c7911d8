# Each target sets up its own environment in $(VENV).
PYTHON ?= python3
VENV ?= .venv
OUT ?= demo-output
PYTEST_ARGS ?=
SLOW := test_executors or test_cli or test_simulated or test_results or test_pickling \
	or test_concurrent_calls or test_pymc
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadgroup

.PHONY: demo test test-quick lint docs

demo: $(VENV)/installed
	$(BIN)/bayesspec demo --out "$(OUT)" --force

test: $(VENV)/installed-test
	$(PYTEST) -m "not manual" $(PYTEST_ARGS)

# The core, the released interface and each model's likelihoods.
test-quick: PYTEST_ARGS += -k "not (test_model or test_time_model or $(SLOW))"
test-quick: test

lint: $(VENV)/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/installed-docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs build/site
	$(PYTEST) -m manual $(PYTEST_ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --compile --editable .
	touch $@

$(VENV)/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --compile --editable ".[$*]"
	touch $@ $(VENV)/installed
