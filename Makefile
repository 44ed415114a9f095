# Needs only Python 3.11 to 3.13 and make. Choose the interpreter with `make test PYTHON=python3.13`.
PYTHON ?= python3
BIN := .venv/bin
STORE := output/quickstart.zarr
REPORT := output/quickstart.html

.PHONY: help demo test check-bounds check-oldest lint clean

help:
	@echo "make demo          grid the sample survey and write its report"
	@echo "make test          run the tests"
	@echo "make check-bounds  run random shapes through the compiled code, with every access checked"
	@echo "make check-oldest  run the commands on the oldest library versions that are allowed"
	@echo "make lint          check style, types and the direction of imports"
	@echo "make clean         remove .venv and the demo's output"

demo: .venv/base.installed
	$(BIN)/rbfpipe run configs/quickstart.yaml
	$(BIN)/rbfpipe report $(STORE) --output $(REPORT)
	@echo
	@echo "The grid is in $(STORE). Open its report in a browser: $(REPORT)"

# Compile the kernels first, or each test process would.
test: .venv/test.installed
	$(BIN)/python -m rbfpipe.rbf.warm
	$(BIN)/pytest -n 2

check-bounds: .venv/test.installed
	RBFPIPE_CHECK_BOUNDS=1 $(BIN)/pytest tests/rbf/compiled/test_bounds.py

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
