PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test lint bench

demo: $(VENV)/.has-examples
	$(BIN)/python -m examples.vmc.heisenberg

test: $(VENV)/.has-dev
	$(BIN)/python -m pytest -n 2 $(TESTS)

BENCH ?= network_step core_speed vmc_step vmc_energy vmc_quality pinn_defaults pinn_peers row_budget devices

bench: $(VENV)/.has-benchmarks
	set -e; for part in $(BENCH); do $(BIN)/python -m benchmarks.$$part $(if $(FULL),--full); done

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
