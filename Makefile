PYTHON ?= python3
BIN := .venv/bin
# Where pip offers PyTorch's CPU build, a version that has one. CUDA's is several gigabytes.
TORCH ?= torch==2.13.0
# Each of pytest's workers gets a SLURM of its own, as the scenarios spend most of their time waiting.
SLURM_WORKERS := 5*popen//python=$(CURDIR)/deploy/loopback-only $(CURDIR)/deploy/test-slurm/run $(CURDIR)/$(BIN)/python

.PHONY: demo docs test lint test-examples test-slurm test-sge test-install

demo: .venv/installed
	$(BIN)/hpcqmri demo

docs: .venv/installed-dev
	$(BIN)/mkdocs build --config-file deploy/mkdocs.yml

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
	$(BIN)/pytest -m slurm --dist worksteal --tx '$(SLURM_WORKERS)'

test-sge: .venv/installed-dev
	deploy/test-sge/run $(BIN)/pytest -m sge

test-install: .venv/installed-dev
	$(BIN)/pytest -m install

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable '.[dev,brain]' '$(TORCH)'
	touch $@ .venv/installed
