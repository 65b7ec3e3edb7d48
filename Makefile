# Needs Python 3.11 or later. Each target installs what it needs into $(VENV).

PYTHON ?= python3
VENV ?= .venv
FUZZ_SECONDS ?= 300
SCHEDULES ?= 20000
FIRST_SEED ?= 1000

BIN := $(VENV)/bin
export PATH := $(abspath $(BIN)):$(PATH)

.PHONY: bench-offline soak-offline
.PHONY: demo test test-trial soak lint fuzz wheel clean bench-sync

# FILE=path stripes a file of your choice.
demo: $(VENV)/.has-pfs
	$(BIN)/python examples/demo.py $(if $(FILE),"$$FILE")

# In order, since trial's classes must run before the first plain test starts the reactor.
test: $(VENV)/.has-test
	$(BIN)/pytest -q -ra --ignore tests/benchmarks -n 2 --dist loadfile --no-loadscope-reorder

test-trial: $(VENV)/.has-test
	$(BIN)/python -m twisted.trial --reporter text tests.protocol

# PROFILES="chaos copies" keeps to those kinds of schedule.
soak: $(VENV)/.has-test
	$(BIN)/python -m tests.simulation $(PROFILES) --first $(FIRST_SEED) --count $(SCHEDULES)

lint: $(VENV)/.has-lint $(VENV)/.has-test
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

fuzz: $(VENV)/.has-fuzz $(VENV)/.has-test
	$(BIN)/python -m tests.protocol.fuzz build/corpus -artifact_prefix=build/ \
		-max_len=1024 -max_total_time=$(FUZZ_SECONDS)

# FILES=100000 changes the size of the folder.
bench-offline: $(VENV)/.has-test
	$(BIN)/python -m tests.benchmarks.offline $(if $(FILES),--files $(FILES))

soak-offline: $(VENV)/.has-test
	PFS_EVERY_POINT=1 $(BIN)/pytest -q --timeout 0 tests/simulation/test_offline_rules.py
	$(BIN)/python -m tests.simulation.offline_schedule --count 5000

bench-sync: $(VENV)/.has-test
	$(BIN)/python -m tests.benchmarks.sync $(if $(FILES),--files $(FILES))

# By way of the source archive, so that files left in build/ cannot get in.
wheel: $(VENV)/.has-test
	rm -rf dist
	$(BIN)/python -m build --outdir dist .

clean:
	rm -rf $(VENV) build dist *.egg-info _trial_temp* .hypothesis .*_cache

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("PFS needs Python 3.11 or later; name one with PYTHON=")'
	@$(PYTHON) -m venv $(VENV) || { echo "Cannot make a venv; on Debian or Ubuntu, install python3-venv." >&2; exit 1; }

$(VENV)/.has-pfs: pyproject.toml setup.py | $(BIN)/pip
	$(BIN)/pip install -q --disable-pip-version-check -e .
	@touch $@

$(VENV)/.has-%: pyproject.toml setup.py | $(BIN)/pip
	$(BIN)/pip install -q --disable-pip-version-check -e '.[$*]'
	@touch $@ $(VENV)/.has-pfs

.PHONY: bench bench-striping bench-scale chaos

# These three need root. bench also needs the packages named in tests/benchmarks/peers/with-peer.
bench: $(VENV)/.has-test
	$(BIN)/python -m tests.benchmarks.compare $(ARGS)

bench-striping: $(VENV)/.has-test
	$(BIN)/python -m tests.benchmarks.striping

chaos: $(VENV)/.has-test
	$(BIN)/python -m tests.e2e.chaos $(ARGS)

bench-scale: $(VENV)/.has-test
	$(BIN)/python -m tests.benchmarks.scale $(ARGS)
