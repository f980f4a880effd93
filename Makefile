PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal
# pip compiles the bytecode of an ordinary install, but not of an editable one.
BYTECODE := $(BIN)/python -m compileall -q jaxmort

.PHONY: demo test lint

demo: .venv/installed
	$(BIN)/jaxmort fit gamma_gompertz_makeham --example denmark --ages 30-99 --bootstrap 200 --plot --out demo --force

test: .venv/installed-for-tests
	$(PYTEST)

lint: .venv/installed-for-tests
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	$(BYTECODE)
	touch $@

.venv/installed-for-tests: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[test,lint]"
	$(BYTECODE)
	touch $@ .venv/installed
