# Each target sets up all it needs in .venv. Choose the interpreter with: make PYTHON=python3.12 test
PYTHON ?= python3
BIN := .venv/bin
INSTALL := PYTHON="$(PYTHON)" VENV=.venv sh resources/install.sh
IMAGE_DIR ?= build/image
# Two workers with one thread each; tests/conftest.py groups and orders the tests. They start Python many times,
# so it may keep its bytecode.
PYTEST := PYTHONDONTWRITEBYTECODE= OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 --dist loadgroup --no-loadscope-reorder

.PHONY: install demo programs test test-only test-all lint bench docs lock check-gpu check-image check-slurm lint-recipes

install: .venv/installed
	@$(INSTALL) mrtrix3

.venv/installed: pyproject.toml requirements.lock resources/install.sh
	$(INSTALL) libraries editable
	touch $@

.venv/test-installed: .venv/installed
	$(BIN)/pip install --quiet --constraint requirements.lock --editable ".[test]"
	touch $@

demo: install
	$(BIN)/bmcr demo demo

lint: .venv/test-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

programs:
	@$(INSTALL) mrtrix3 chromium

# The tests compile the few modules that they import, where pip would take over a minute to compile them all.
test: export PIP_COMPILE = false
test:
	@$(MAKE) --no-print-directory --jobs 2 programs .venv/test-installed
	@$(MAKE) --no-print-directory --jobs 2 lint test-only
	@echo "The tests marked as exhaustive were left out. make test-all runs them too."

test-only: .venv/test-installed
	$(PYTEST) -m "not exhaustive"

test-all:
	@$(MAKE) --no-print-directory --jobs 2 programs lint
	$(BIN)/pip install --quiet --constraint requirements.lock --editable ".[test,brainglobe,docs]"
	$(PYTEST)

bench: install .venv/test-installed
	$(BIN)/pip install --quiet --constraint requirements.lock --editable ".[test,bench]"
	$(BIN)/pytest --capture=no tests/benchmarks $(if $(ONLY),-k "$(ONLY)")

docs: .venv/installed
	$(BIN)/pip install --quiet --constraint requirements.lock --editable ".[docs]"
	$(BIN)/python docs/generate.py
	$(BIN)/python docs/generate_python.py
	$(BIN)/bmcr-app --bids-exec-spec > boutiques.json
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build
	@echo "Open build/manual/index.html in a browser."

# With every extra, so that no pin is lost. PyTorch pins most of CUDA itself; the lines of the rest are kept as they are.
lock: .venv/installed
	$(BIN)/pip install --quiet --editable ".[test,bench,brainglobe,docs]" editables
	$(BIN)/pip freeze --all --exclude-editable | sed 's/+cpu$$//' | grep -viE '^(nvidia|cuda|triton|pip==)' > .venv/lock
	grep -E '^(nvidia|cuda)' requirements.lock >> .venv/lock
	LC_ALL=C sort -f -t = -k 1,1 .venv/lock > requirements.lock

check-image:
	sh tests/image/check.sh "$(IMAGE_DIR)" $(STAGES)

check-gpu: .venv/installed
	PYTHONPATH=tests $(BIN)/python -m gpu.check

check-slurm: .venv/test-installed
	sh tests/cluster/check.sh $(BIN)/pytest --capture=no tests/cluster

# Needs shellcheck, hadolint and actionlint on PATH.
lint-recipes:
	shellcheck resources/install.sh tests/*/check.sh tests/support/slurm/* .ci/run
	awk '/^%/ { code = !/^%files/; next } code' apptainer.def | shellcheck --shell sh --exclude SC2093 -
	hadolint Dockerfile
	actionlint
