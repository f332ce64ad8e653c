# make run ARGS="model=duffing"      make test ARGS="-k parser"

PYTHON ?= python3
VENV ?= .venv
# What pip is asked for when the environment has no torch: the tested release. For another build,
# give pip's arguments from pytorch.org, as in make run TORCH="torch --index-url <its index>".
TORCH ?= torch==2.13.0

BIN := $(VENV)/$(if $(filter Windows_NT,$(OS)),Scripts,bin)
VERSION := -c 'import sys; print("%d.%d" % sys.version_info[:2])'
# Unless PYTHON is given, an environment that is there is used whichever Python it has.
WANTED := $(if $(filter file,$(origin PYTHON)),$(BIN)/python,$(PYTHON))

.PHONY: run test lint environment

run: $(VENV)/.installed
	$(BIN)/python scripts/run.py $(ARGS)

test: $(VENV)/.installed-dev
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 $(ARGS)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# .unfinished marks a folder that make began and has not yet installed into. No other is removed.
environment:
	@fits() { [ "$$($(BIN)/python $(VERSION) 2>&1)" = "$$($(WANTED) $(VERSION))" ]; }; \
	if [ -e $(VENV)/.unfinished ] && ! { $(BIN)/python -m pip --version && fits; } >/dev/null 2>&1; \
	then rm -r $(VENV); fi; \
	if [ ! -e $(VENV)/pyvenv.cfg ] && [ ! -e $(BIN)/python ]; then \
	    case "$$($(PYTHON) $(VERSION))" in 3.11|3.12|3.13) ;; *) \
	        echo "$(PYTHON) is not Python 3.11 to 3.13. Name one: make PYTHON=python3.12" >&2; exit 1;; \
	    esac; \
	    [ -e $(VENV) ] || { mkdir -p $(VENV) && touch $(VENV)/.unfinished; }; \
	    $(PYTHON) -m venv $(VENV); \
	elif ! fits 2>/dev/null; then \
	    echo "$(VENV) has another Python, or is broken. Remove it, or name another with VENV=." >&2; \
	    exit 1; \
	fi

$(VENV)/.installed: pyproject.toml | environment
	$(BIN)/python -m pip show --quiet torch 2>/dev/null || $(BIN)/python -m pip install $(TORCH)
	$(BIN)/python -m pip install --editable .
	rm -f $(VENV)/.unfinished
	touch $@

$(VENV)/.installed-dev: $(VENV)/.installed
	$(BIN)/python -m pip install --editable ".[dev]"
	touch $@
