PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test test-slow test-adapters test-lowest lint bench

demo: $(VENV)/.has-examples
	$(BIN)/python -m examples.vmc.heisenberg

test: $(VENV)/.has-dev
	$(BIN)/python -m pytest -n 2 --dist worksteal -m "not cluster and not slow" $(TESTS)

test-slow: $(VENV)/.has-dev
	$(BIN)/python -m pytest -n 2 --dist worksteal -m slow $(TESTS)

# CI runs this on two more sets of versions, so it leaves out the slow tests; TESTS="-m slow" runs them.
test-adapters: $(VENV)/.has-dev
	$(BIN)/python -m pytest -n 2 --dist worksteal -m "not cluster and not slow" \
		tests/pinn tests/deepxde tests/vmc tests/netket tests/storage $(TESTS)

# Run it with the oldest Python that the package supports: old releases have no wheels for new ones.
test-lowest:
	mkdir -p .venv-lowest
	$(PYTHON) .ci/lowest.py > .venv-lowest/bounds.txt
	$(MAKE) test-adapters VENV=.venv-lowest PIP_OPTIONS="--constraint .venv-lowest/bounds.txt"

BENCH ?= core.network_step core.speed core.row_budget vmc.step vmc.large vmc.energy vmc.quality \
	vmc.rates vmc.accuracy vmc.examples vmc.molecules vmc.race vmc.hard \
	pinn.defaults pinn.hard pinn.correction pinn.inverse pinn.step pinn.peers \
	pinn.marching pinn.adapter devices startup

bench: $(VENV)/.has-benchmarks
	set -e; for part in $(BENCH); do $(BIN)/python -m benchmarks.$$part $(if $(FULL),--full); done

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet $(PIP_OPTIONS) --editable ".[$*]"
	touch $@
