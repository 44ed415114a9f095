# Needs only Python 3.11 to 3.13 and make. Choose the interpreter with `make test PYTHON=python3.13`.
PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/pytest -n 2 --dist worksteal
STORE := output/quickstart.zarr
REPORT := output/quickstart.html

.PHONY: help demo test test-slow test-all warm check-bounds check-oldest lint clean

help:
	@echo "make demo          grid the sample survey and write its report"
	@echo "make test          run the quick tests, which cover every feature"
	@echo "make test-slow     run the slow tests: real schedulers, killed processes, real surveys"
	@echo "make test-all      run both"
	@echo "make check-bounds  run random shapes through the compiled code, with every access checked"
	@echo "make check-oldest  run the commands on the oldest library versions that are allowed"
	@echo "make lint          check style, types and the direction of imports"
	@echo "make clean         remove .venv and the demo's output"

demo: .venv/base.installed
	$(BIN)/rbfpipe run configs/quickstart.yaml
	$(BIN)/rbfpipe report $(STORE) --output $(REPORT)
	@echo
	@echo "The grid is in $(STORE). Open its report in a browser: $(REPORT)"

test: warm
	$(PYTEST)

test-slow: warm
	$(PYTEST) -m slow

test-all: warm
	$(PYTEST) -m ""

# Compile the kernels before the tests, or each test process would.
warm: .venv/test.installed
	$(BIN)/python -m rbfpipe.rbf.warm

check-bounds: .venv/test.installed
	RBFPIPE_CHECK_BOUNDS=1 $(BIN)/pytest -m "" tests/rbf/compiled/test_bounds.py

check-oldest: .venv/test.installed
	PATH="$(CURDIR)/$(BIN):$$PATH" .ci/oldest

lint: .venv/test.installed
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

clean:
	rm -rf .venv $(STORE) $(REPORT)

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/base.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	@touch $@

.venv/test.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable ".[test]"
	@touch $@ .venv/base.installed
