PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal
# pip compiles the bytecode of an ordinary install, but not of an editable one.
BYTECODE := $(BIN)/python -m compileall -q jaxmort

.PHONY: docs figures demo test lint

demo: .venv/installed
	$(BIN)/jaxmort fit kannisto_makeham --example denmark --ages 65-97 --origin 80 --covariance quasi \
		--predict life_expectancy=65 --between sex=female,male --decompose --plot --out demo --force

test: .venv/installed-for-tests
	$(PYTEST)

lint: .venv/installed-for-tests
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: .venv/installed-for-docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

# Rewrites the outputs and figures of the README and the manual from their own examples.
figures: .venv/installed-for-tests
	$(BIN)/python docs/tools/page_examples.py

# Runs the notebooks and stores their outputs. docs/notebooks.md says which data that needs.
.PHONY: notebooks
notebooks: export JAXMORT_HMD ?= ../shared/data/hmd
notebooks: export JAXMORT_PAPER_DATA ?= ../shared/data/oracles
notebooks: .venv/installed-for-tests
	$(BIN)/python notebooks/refresh.py $(NOTEBOOKS)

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

.venv/installed-for-docs: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[docs]"
	$(BYTECODE)
	touch $@ .venv/installed
