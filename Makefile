PYTHON ?= python3
BIN := .venv/bin

.PHONY: train test test-all lint gpu-check install

train: install
	$(BIN)/python train.py $(ARGS)

# The two variables keep glibc from handing memory back after every tensor.
PYTEST := MALLOC_TOP_PAD_=268435456 MALLOC_MMAP_THRESHOLD_=33554432 $(BIN)/python -m pytest -n 2 --dist loadfile

test: install
	$(PYTEST) -m "not slow" $(ARGS)

test-all: install
	$(PYTEST) $(ARGS)

gpu-check: install
	$(BIN)/python benchmarks/gpu.py $(ARGS)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

install: .venv/installed

.venv/installed: requirements.txt pyproject.toml
	@$(PYTHON) -c 'import sys; (3, 11) <= sys.version_info < (3, 13) or sys.exit("training needs Python 3.11 or 3.12, as CompressAI does; name one with PYTHON=")'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install -r requirements.txt
	touch $@
