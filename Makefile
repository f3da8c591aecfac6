PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test test-slow test-adapters test-interfaces test-lowest test-h100 lint docs bench

demo: $(VENV)/.has-examples
	$(BIN)/python -m examples.vmc.heisenberg

test: $(VENV)/.has-dev
	$(BIN)/python -m pytest -n 2 --dist worksteal -m "not cluster and not slow" $(TESTS)

test-slow: $(VENV)/.has-dev
	$(BIN)/python -m pytest -n 2 --dist worksteal -m slow --optimised $(TESTS)

test-adapters: $(VENV)/.has-dev
	$(BIN)/python -m pytest -n 2 --dist worksteal -m "not cluster and not slow" \
		tests/pinn tests/deepxde tests/vmc tests/netket tests/storage $(TESTS)

# The quick tests that lean most on JAX's jaxprs, NetKet, optax and orbax. CI repeats them on other versions.
INTERFACES = tests/tracing/test_forms.py tests/machine/test_compiling.py tests/storage \
	tests/netket/test_driver.py tests/netket/test_checkpoint.py tests/pinn/step/test_trained.py \
	tests/machine/test_devices.py::test_a_function_on_each_device_may_close_over_any_array

test-interfaces: $(VENV)/.has-dev
	$(BIN)/python -m pytest -n 2 --dist worksteal -m "not cluster and not slow" $(INTERFACES) $(TESTS)

# It needs Python 3.12 or later, and no GPU.
test-h100: $(VENV)/.has-h100
	JAX_NUM_CPU_DEVICES=4 $(BIN)/python -m benchmarks.gpu.launches & four=$$!; \
		$(BIN)/python -m benchmarks.gpu.launches; one=$$?; wait $$four && exit $$one

# Run it with the oldest Python that the package supports: old releases have no wheels for new ones.
test-lowest:
	mkdir -p .venv-lowest
	$(PYTHON) .ci/lowest.py > .venv-lowest/bounds.txt
	$(MAKE) test-interfaces VENV=.venv-lowest PIP_OPTIONS="--constraint .venv-lowest/bounds.txt"

BENCH ?= core.network_step core.speed core.row_budget vmc.step vmc.large vmc.energy vmc.quality \
	vmc.rates vmc.accuracy vmc.examples vmc.molecules vmc.race vmc.hard \
	vmc.levels vmc.other_steps vmc.quench \
	pinn.defaults pinn.hard pinn.correction pinn.inverse pinn.step pinn.peers \
	pinn.marching pinn.adapter devices startup

bench: $(VENV)/.has-benchmarks
	set -e; for part in $(BENCH); do $(BIN)/python -m benchmarks.$$part $(if $(FULL),--full); done

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.has-docs
	PATH="$(abspath $(BIN)):$$PATH" mkdocs build --strict

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet $(PIP_OPTIONS) --editable ".[$*]"
	touch $@
