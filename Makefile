PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

OLDEST_JAX := $(shell sed -n 's/^dependencies.*"jax>=\([0-9.]*\)".*/\1/p' pyproject.toml)

.PHONY: demo test test-slow lint docs notebooks check-install bench bench-gpu campaign reproduce

demo: $(VENV)/extra-demo
	$(BIN)/python examples/demo.py

test: $(VENV)/extra-test
	$(BIN)/python -m pytest -q -n 2 --dist loadgroup -m "not slow"

test-slow: $(VENV)/extra-test
	$(BIN)/python -m pytest -q -n 2 --dist loadgroup -m slow $(TESTS)

lint: $(VENV)/extra-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/extra-docs
	$(BIN)/mkdocs build --strict

notebooks: $(VENV)/extra-notebooks
	$(BIN)/python notebooks/run.py

check-install: $(VENV)/extra-test
	$(BIN)/python -m pytest -q tests/installation.py

bench: $(VENV)/extra-bench
	$(BIN)/python -m bench.run
	$(BIN)/python -m bench.run --drawn --output build/bench-drawn
	$(BIN)/python -m bench.overheads
	$(BIN)/python -m bench.programs
	$(BIN)/python -m bench.nonsmooth
	$(BIN)/python -m bench.gallery
	$(BIN)/python -m bench.least_squares
	$(BIN)/python -m bench.pose_graph
	$(BIN)/python -m bench.products

# It takes the JAX and the PyTorch that VENV holds, so install those for your device there first.
bench-gpu: $(VENV)/extra-demo
	$(BIN)/python -m bench.gpu
	$(BIN)/python -m bench.gpu --single

campaign: $(VENV)/extra-demo
	$(BIN)/python -m bench.campaign

reproduce: $(VENV)/extra-bench
	$(BIN)/python -m bench.reproduce

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

# JAX=oldest holds the lower bound on JAX to its word. Otherwise pip takes the newest.
PINS := $(if $(filter oldest,$(JAX)),jax==$(OLDEST_JAX) jaxlib==$(OLDEST_JAX))

$(VENV)/extra-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[$*]" $(PINS)
	@touch $@
