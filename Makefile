PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint typecheck links docs bench

demo: .venv/.run
	$(BIN)/hubloop run summer --out results/summer

# Many tests start the command anew, which is slow without cached bytecode. Each worker has one core.
test: .venv/.dev
	PYTHONDONTWRITEBYTECODE= OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist worksteal

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

typecheck: .venv/.dev links
	$(BIN)/mypy --strict -p hubloop

# Open build/site/index.html. Searching needs a server: `.venv/bin/zensical serve`.
docs: .venv/.dev links
	$(BIN)/zensical build --strict --clean

# Type checkers and mkdocstrings cannot follow package_dir. These links show them the folders as they install.
links:
	@mkdir -p build/links/hubloop
	@for source in framework/*/ framework/__init__.py framework/py.typed core scenarios simulators controllers; do \
		ln -sfn "../../../$${source%/}" "build/links/hubloop/$$(basename "$$source")"; done

# Takes a while; choose parts with, for instance, BENCH="--only day,start".
bench: .venv/.run .venv-peers/.installed
	$(BIN)/python benchmarks/run.py --peers .venv-peers/bin/python $(BENCH)

.venv-peers/.installed: benchmarks/requirements.txt
	$(PYTHON) -m venv .venv-peers
	.venv-peers/bin/python -m pip install --quiet -r benchmarks/requirements.txt
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.run: setup.cfg | $(BIN)/python links
	$(BIN)/python -m pip install --quiet -e .
	touch $@

.venv/.dev: setup.cfg | $(BIN)/python links
	$(BIN)/python -m pip install --quiet -e ".[dev]"
	touch $@ .venv/.run
