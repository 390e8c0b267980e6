PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test device-suite lint

demo: .venv/installed-plot
	$(BIN)/python demos/molecules.py

test: .venv/installed-test device-suite
	$(BIN)/pytest -n 2

# PennyLane's own tests of devices. Their warnings are theirs: they set shots on the device.
SUITE = $(BIN)/pytest -q -p no:cacheprovider --disable-warnings --no-flaky-report \
	$$($(BIN)/python -c "import pennylane.devices as d; print(d.__path__[0])")/tests --device povm.qubit

# With shots, one test expects a single execution, but an evaluation adapts over several rounds.
device-suite: .venv/installed-test
	$(SUITE) --shots None
	$(SUITE) --shots 20000 -k "not test_tracker_updated_in_execution_mode"

lint: .venv/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
