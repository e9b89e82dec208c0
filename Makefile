PYTHON ?= python3
BIN := .venv/bin
# Where pip offers PyTorch's CPU build, a version that has one. CUDA's is several gigabytes.
TORCH ?= torch==2.13.0
# Each of pytest's workers gets a SLURM of its own, as the scenarios spend most of their time waiting.
SLURM_WORKERS := 5*popen//python=$(CURDIR)/deploy/loopback-only $(CURDIR)/deploy/test-slurm/run $(CURDIR)/$(BIN)/python

# One more than two cores can serve, as some tests wait. Each worker takes neighbouring tests, which share fixtures.
WORKERS ?= 3

# Python compiles a module when it first imports it, and must keep the result: the tests start a thousand processes.
INSTALL := $(BIN)/pip install --quiet --no-compile
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo docs lint test test-brain test-browser test-examples test-install test-root test-sge test-slurm

demo: .venv/installed
	$(BIN)/hpcqmri demo

docs: .venv/installed-dev
	$(BIN)/mkdocs build --config-file deploy/mkdocs.yml

test: .venv/installed-dev
	$(BIN)/pytest -n $(WORKERS) --dist worksteal

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

test-brain: .venv/installed-brain
	$(BIN)/pytest -m brain

test-browser: .venv/installed-dev
	$(BIN)/pytest -m browser

test-root: .venv/installed-dev
	@[ "$$(id -u)" = 0 ] || { echo "These tests need root." >&2; exit 2; }
	$(BIN)/pytest -m root

test-examples: .venv/installed-dev
	$(BIN)/pytest -m examples -n 2 --dist worksteal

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
	$(INSTALL) --editable '.[dev]'
	touch $@ .venv/installed

.venv/installed-brain: .venv/installed-dev
	$(INSTALL) --editable '.[brain]' '$(TORCH)'
	touch $@
