PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
FUZZ_SECONDS ?= 60

.PHONY: demo test winter power-cuts fuzz bench bench-fleet bench-losses lint format clean

demo: $(VENV)/.installed
	@$(BIN)/gateway demo $(ARGS)

test: $(VENV)/.installed-dev $(VENV)/wheels
	@$(BIN)/python -m compileall -q gateway
	$(BIN)/pytest --numprocesses 5 --dist worksteal $(ARGS)

winter: $(VENV)/.installed-dev
	@$(BIN)/python -m tests.winter $(ARGS)

power-cuts: $(VENV)/.installed-dev
	GATEWAY_CUTS=100 $(BIN)/pytest tests/system/test_disk.py -k cut -rPs --show-capture=stdout

fuzz: $(VENV)/.installed-dev
	$(BIN)/pip install --quiet --disable-pip-version-check atheris
	for parser in $$($(BIN)/python -m tests.fuzz); do \
		$(BIN)/python -m tests.fuzz $$parser -max_total_time=$(FUZZ_SECONDS) || exit; done

bench: $(VENV)/.installed-dev $(VENV)/thingsboard/.installed
	@$(BIN)/python -m compileall -q gateway
	@$(BIN)/python -m benchmarks $(ARGS)

bench-fleet: $(VENV)/.installed-dev
	@$(BIN)/python -m benchmarks.fleet $(ARGS)

bench-losses: $(VENV)/.installed-dev
	@$(BIN)/python -m benchmarks.losses $(ARGS)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

format: $(VENV)/.installed-dev
	$(BIN)/ruff check --fix-only --quiet .
	$(BIN)/ruff format .

clean:
	rm -rf $(VENV) demo-spool dist

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed; name one with PYTHON=")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	@touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[dev]'
	@touch $@ $(VENV)/.installed

# For the tests that install the product, which may not use the network.
$(VENV)/wheels: pyproject.toml | $(BIN)/pip
	rm -rf $@ $@.new
	$(BIN)/pip wheel --quiet --disable-pip-version-check --wheel-dir $@.new . hatchling
	rm $@.new/incab_gateway-*
	mv $@.new $@

# The benchmark's peer, in an environment of its own.
$(VENV)/thingsboard/.installed: | $(BIN)/pip
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet --disable-pip-version-check thingsboard-gateway==3.8.5 pyserial
	@touch $@
