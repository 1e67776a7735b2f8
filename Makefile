# Each target sets up .venv by itself, and needs only Python 3.11 or newer.
PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt

.PHONY: demo test test-slow test-devices test-yamcs test-basilisk lint docs

demo: .venv/.has-product
	$(BIN)/hil run sun-avoidance

test: .venv/.has-test
	$(BIN)/python -m pytest -n 3 --dist worksteal

test-slow: .venv/.has-test
	$(BIN)/python -m pytest -n 2 -m slow --ignore tests/software/test_basilisk.py

test-devices: .venv/.has-test
	$(BIN)/python -m pytest -m devices tests/real_devices

# Yamcs listens for packets on every interface, so it gets a network with only loopback.
test-yamcs: .venv/.has-yamcs
	unshare --map-root-user --net sh -c \
	  'ip link set lo up && $(BIN)/python -m pytest tests/telemetry/ccsds/real_yamcs.py'

test-basilisk: .venv/.has-test .venv/.has-basilisk
	HIL_REQUIRE_BASILISK=1 HIL_BASILISK_PYTHON=.venv/basilisk/bin/python \
	  $(BIN)/python -m pytest -m slow tests/software/test_basilisk.py

lint: .venv/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.has-product
	$(BIN)/python docs/generate.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.has-product: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -e .
	touch $@

# Basilisk has its own needs of NumPy and the rest, so it gets an environment of its own.
.venv/.has-basilisk: examples/basilisk/requirements.txt | $(BIN)/python
	$(PYTHON) -m venv .venv/basilisk
	.venv/basilisk/bin/python -m pip install --quiet --disable-pip-version-check -r $<
	touch $@

.venv/.has-test .venv/.has-lint .venv/.has-yamcs: .venv/.has-%: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -e '.[$*]'
	touch $@
