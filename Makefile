PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
LOWEST := .venv-lowest

.PHONY: demo test test-quick coverage test-lowest test-browser test-slurm docs

# pip would compile on one core, and the libraries' own tests too.
$(VENV)/installed: setup.cfg
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[test]"
	-$(BIN)/python -m compileall -qq -j 0 -x /tests/ $(VENV)/lib nipype_dlm
	touch $@

demo: $(VENV)/installed
	$(BIN)/nipype-dlm demo --out demo-output

# The tests run in two processes, which threads of BLAS would only crowd.
test test-quick coverage test-lowest: export OMP_NUM_THREADS = 1

test: $(VENV)/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -q -n 2 --dist worksteal

test-quick: $(VENV)/installed
	$(BIN)/pytest -q -n 2 --dist worksteal -m "not slow and not browser and not slurm"

coverage: $(VENV)/installed
	$(BIN)/pytest -q -n 2 --dist worksteal --cov --cov-report=term-missing:skip-covered

$(LOWEST)/installed: setup.cfg
	$(PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/python tests/lowest_versions.py > $(LOWEST)/pins.txt
	$(LOWEST)/bin/python -m pip install --quiet --constraint $(LOWEST)/pins.txt --editable ".[test]"
	touch $@

test-lowest: $(LOWEST)/installed
	$(LOWEST)/bin/pytest -q -n 2 --dist worksteal

test-browser: $(VENV)/installed
	$(BIN)/pytest -q -m browser tests/report/test_browser.py

docs: $(VENV)/installed
	NIPYPE_NO_ET=1 $(BIN)/sphinx-build -q -W --keep-going docs docs/_build

test-slurm: $(VENV)/installed
	tests/with_slurm.sh $(abspath $(BIN))/pytest -q -m slurm tests/workflows/test_slurm.py
