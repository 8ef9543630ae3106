PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-browser test-slurm docs

$(VENV)/installed: setup.cfg
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable ".[test]"
	touch $@

demo: $(VENV)/installed
	$(BIN)/nipype-dlm demo --out demo-output

test: $(VENV)/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -q -n 2

test-browser: $(VENV)/installed
	$(BIN)/pytest -q -m browser tests/test_browser.py

docs: $(VENV)/installed
	NIPYPE_NO_ET=1 $(BIN)/sphinx-build -q -W --keep-going docs docs/_build

test-slurm: $(VENV)/installed
	tests/with_slurm.sh $(abspath $(BIN))/pytest -q -m slurm tests/test_slurm.py
