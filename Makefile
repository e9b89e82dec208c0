PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint test-examples test-slurm test-install

demo: .venv/installed
	$(BIN)/hpcqmri demo

test: .venv/installed-dev
	$(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

test-examples: .venv/installed-dev
	$(BIN)/pytest -m examples

test-slurm: .venv/installed-dev
	deploy/test-slurm/run $(BIN)/pytest -m slurm

test-install: .venv/installed-dev
	$(BIN)/pytest -m install

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@ .venv/installed
