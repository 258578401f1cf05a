PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow lint

demo: $(VENV)/.runtime
	$(BIN)/ringform demo --out out/demo

# Tests against the wall clock run alone, after the rest.
test: $(VENV)/.test
	$(BIN)/pytest -q -n 2 --dist worksteal -m 'not slow and not realtime'
	$(BIN)/pytest -q -m 'not slow and realtime'

test-slow: $(VENV)/.test
	$(BIN)/pytest -q -m slow

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.runtime: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q $(PINS) -e .
	touch $@

$(VENV)/.test: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q $(PINS) -e '.[test]'
	touch $@

$(VENV)/.lint: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q $(PINS) -e '.[test,lint]'
	touch $@

include $(wildcard mk/*.mk)
