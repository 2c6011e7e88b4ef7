PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint typecheck bench

demo: .venv/.run
	$(BIN)/hubloop run summer --out results/summer

test: .venv/.dev
	$(BIN)/pytest -n 2

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

# mypy cannot follow package_dir, so it checks a copy laid out as the package installs.
typecheck: .venv/.dev
	rm -rf build/typecheck && mkdir -p build/typecheck
	cp -rp framework build/typecheck/hubloop
	cp -rp scenarios simulators controllers build/typecheck/hubloop/
	$(BIN)/mypy --strict build/typecheck/hubloop

# Takes about 15 minutes; choose parts with, for instance, BENCH="--only day,start".
bench: .venv/.run .venv-peers/.installed
	$(BIN)/python benchmarks/run.py --peers .venv-peers/bin/python $(BENCH)

.venv-peers/.installed: benchmarks/requirements.txt
	$(PYTHON) -m venv .venv-peers
	.venv-peers/bin/python -m pip install --quiet -r benchmarks/requirements.txt
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.run: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e .
	touch $@

.venv/.dev: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e ".[dev]"
	touch $@ .venv/.run
