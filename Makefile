PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
# Most modules of these packages are never imported, and compiling them is most of pip's time.
# Python compiles the others on their first import, and must be allowed to keep them.
INSTALL := -m pip install --quiet --no-compile
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow device-suite test-optional test-runtime lint docs redraw

demo: $(VENV)/installed-plot
	$(BIN)/python demos/molecules.py

test: $(VENV)/installed-test device-suite
	$(BIN)/python -m pytest -n 2 --no-skips

test-slow: $(VENV)/installed-test
	$(BIN)/python -m pytest -n 2 --no-skips -m slow

# PennyLane's own tests of devices. Their warnings are theirs: they set shots on the device.
SUITE = -m pytest -q -p no:cacheprovider --disable-warnings --no-flaky-report --device povm.qubit
SUITE_DIR = $$($(BIN)/python -c "import pennylane.devices as d; print(d.__path__[0])")/tests
INTERFACES = test_gradients_jax.py test_gradients_torch.py
PLAIN = $(SUITE_DIR) $(INTERFACES:%=--ignore-glob='*/%')

# With shots, one test expects a single execution, but an evaluation adapts over several rounds.
device-suite: $(VENV)/installed-test
	$(BIN)/python $(SUITE) $(PLAIN) --shots None
	$(BIN)/python $(SUITE) $(PLAIN) --shots 20000 -k "not test_tracker_updated_in_execution_mode"

test-optional: $(VENV)-optional/installed
	$(<D)/bin/python -m pytest -n 2 --no-skips -m optional
	cd $(SUITE_DIR) && $(abspath $(<D))/bin/python $(SUITE) $(INTERFACES) --shots None
	cd $(SUITE_DIR) && $(abspath $(<D))/bin/python $(SUITE) $(INTERFACES) --shots 20000

# The Qiskit tests again, under the newest versions, which users install over pennylane-qiskit's
# pins. The Estimator's tests also run where PennyLane cannot be imported, under both versions.
test-runtime: $(VENV)-runtime/installed
	$(<D)/bin/python -c 'import qiskit_ibm_runtime as r; assert r.__version__.startswith("0.52.")'
	$(<D)/bin/python -c 'import qiskit; assert qiskit.__version__.startswith("2.6.")'
	$(<D)/bin/python -m pytest -n 2 --no-skips tests/backends/qiskit
	$(<D)/bin/python -m pytest -n 2 --no-skips --without-pennylane tests/estimator
	$(BIN)/python -m pytest -n 2 --no-skips --without-pennylane tests/estimator

lint: $(VENV)-lint/installed
	$(<D)/bin/ruff check .
	$(<D)/bin/ruff format --check .
	$(<D)/bin/mypy

docs: $(VENV)-docs/installed
	$(<D)/bin/python -m sphinx --fail-on-warning --fresh-env --quiet docs build/html

redraw: $(VENV)/installed-test
	$(BIN)/python -m docs.examples
	$(BIN)/python -m docs.plots

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python $(INSTALL) --editable ".[$*]"
	touch $@

# These go into environments of their own, which find every other package in $(VENV). So nothing
# that `make demo` or `make test` lacks can be hidden by them.
lint_PACKAGES = ruff mypy
docs_PACKAGES = "sphinx>=8" myst-parser furo latex2mathml
runtime_PACKAGES = "qiskit==2.6.*" "qiskit-aer==0.18.*" "qiskit-ibm-runtime==0.52.*"
optional_PACKAGES = jax==0.7.1 jaxlib==0.7.1 torch==2.13.0 \
	"amazon-braket-pennylane-plugin==1.36.*" stim quimb \
	"qiskit-algorithms==0.4.*" "qiskit-nature==0.8.*" "qiskit-machine-learning==0.9.*"
SITE = python -c 'import sysconfig; print(sysconfig.get_path("purelib"))'

$(VENV)-%/installed: Makefile $(VENV)/installed-test
	$(BIN)/python -m venv $(@D)
	echo "import site; site.addsitedir('$$($(BIN)/$(SITE))')" > "$$($(@D)/bin/$(SITE))/project.pth"
	$(@D)/bin/python $(INSTALL) --no-warn-conflicts $($*_PACKAGES)
	touch $@
