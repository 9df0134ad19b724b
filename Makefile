PYTHON ?= python3
BIN := .venv/bin

.PHONY: run demo test quick lint bench pins

run: .venv/runtime
	$(BIN)/clearslot serve

demo: .venv/runtime
	$(BIN)/clearslot demo

# Three workers keep two cores busy, since many tests wait for a server or a time-out.
test: .venv/dev
	$(BIN)/python -m app.service.warmup
	$(BIN)/pytest -n 3

# For the edit loop: all but tests/system/, on SQLite, stopping at the first failure.
quick: .venv/dev
	$(BIN)/python -m app.service.warmup
	$(BIN)/pytest -n 2 -q -x -m 'not slow' -k 'not postgresql'

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/dev
	$(BIN)/python -m benchmarks $(PARTS)

pins: $(BIN)/pip
	$(BIN)/pip install --upgrade --upgrade-strategy eager -e '.[dev]'
	(echo '# The versions that CI tests. To refresh: make pins'; \
	 $(BIN)/pip freeze --exclude-editable) > constraints.txt

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info < (3, 11) and sys.exit("Clearslot needs Python 3.11 or later. Name one: make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv

.venv/runtime: pyproject.toml constraints.txt | $(BIN)/pip
	@echo 'Installing what serving needs into .venv. This happens once.'
	$(BIN)/pip install --constraint constraints.txt -e .
	touch $@

.venv/dev: pyproject.toml constraints.txt | $(BIN)/pip
	@echo 'Installing the tools for tests, archives and clusters into .venv. This happens once.'
	$(BIN)/pip install --constraint constraints.txt -e '.[dev]'
	touch $@ .venv/runtime
