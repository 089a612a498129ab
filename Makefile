PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin

.PHONY: demo test lint bench reproduce

demo: $(VENV)/extra-demo
	$(BIN)/python examples/demo.py

test: $(VENV)/extra-test
	$(BIN)/python -m pytest -q -n 2 --dist loadgroup

lint: $(VENV)/extra-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/extra-bench
	$(BIN)/python -m bench.run

reproduce: $(VENV)/extra-bench
	$(BIN)/python -m bench.reproduce

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/extra-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[$*]"
	@touch $@
