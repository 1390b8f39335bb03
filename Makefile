PYTHON ?= python3
BIN := .venv/bin
# One thread for each worker: two pools of threads would fight over the same cores.
# Nothing is byte-compiled at installation, so without a cache every process would compile torch.
PYTEST := OMP_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE= $(BIN)/pytest -q \
	--numprocesses auto --maxprocesses 4 --dist worksteal

.PHONY: demo test quick lint benchmark

demo: .venv/installed
	$(BIN)/torchipf train

test: .venv/installed
	$(PYTEST)

quick: .venv/installed
	$(PYTEST) -m "not slow"

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: .venv/installed
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[peers]"
	$(BIN)/torchipf benchmark

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --no-compile --constraint constraints.txt --editable ".[test,lint]"
	touch $@
