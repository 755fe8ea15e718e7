# Each target sets up all it needs in .venv. Choose the interpreter with: make PYTHON=python3.12 test
PYTHON ?= python3
BIN := .venv/bin

.PHONY: install demo test lint bench docs lock

install: .venv/installed

.venv/installed: pyproject.toml requirements.lock resources/install.sh
	sh resources/install.sh "$(PYTHON)" .venv --editable .
	touch $@

.venv/test-installed: .venv/installed
	$(BIN)/pip install --quiet --constraint requirements.lock --editable ".[test]"
	touch $@

demo: .venv/installed
	$(BIN)/bmcr demo demo

lint: .venv/test-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Two workers with one thread each. A file's tests stay together, because they share its simulated brain.
test: lint
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 --dist loadfile

bench: .venv/test-installed
	$(BIN)/pip install --quiet --constraint requirements.lock --editable ".[test,bench]"
	$(BIN)/pytest --capture=no tests/benchmarks $(if $(ONLY),-k "$(ONLY)")

docs: .venv/installed
	$(BIN)/python docs/generate.py

lock:
	$(BIN)/pip freeze --exclude-editable | sed 's/+cpu$$//' | grep -viE '^(nvidia|cuda|triton|py-spy)' > requirements.lock
