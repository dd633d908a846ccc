# Each target makes its own environment. PYTHON=python3.12 picks the interpreter.
PYTHON ?= python3
PYTEST = -m pytest -n auto --maxprocesses 4 --dist loadgroup --no-loadscope-reorder

.PHONY: demo test test-all test-lowest lint docs notebooks gallery bench

demo: .venv-demo/ready
	.venv-demo/bin/python notebooks/demo.py

test: lint
	.venv-dev/bin/python $(PYTEST) -m "not slow"

test-all: lint
	.venv-dev/bin/python $(PYTEST)

test-lowest: .venv-lowest/ready
	.venv-lowest/bin/python $(PYTEST) -m "not slow"

lint: .venv-dev/ready
	.venv-dev/bin/ruff check .
	.venv-dev/bin/ruff format --check .
	.venv-dev/bin/lint-imports --no-cache --no-logo
	.venv-dev/bin/pyright --pythonpath .venv-dev/bin/python

docs: .venv-dev/ready
	.venv-dev/bin/python -m mkdocs build --config-file docs/site/mkdocs.yml
	.venv-dev/bin/python docs/site/examples.py

notebooks: .venv-dev/ready
	.venv-dev/bin/python notebooks/run.py

gallery: .venv-dev/ready
	.venv-dev/bin/python notebooks/gallery.py

bench: .venv-bench/ready
	for part in build hints speed everyday losses base compare pooling accuracy hard columns held_out tails indirect calibration sweep; do .venv-bench/bin/python -m bench.$$part || exit; done

# Every lower bound in pyproject.toml, as an exact version.
.venv-lowest/ready: pyproject.toml
	$(PYTHON) -m venv --clear .venv-lowest
	grep -oE '[a-z-]+>=[0-9.]+' pyproject.toml | sed 's/>=/==/' > .venv-lowest/pins.txt
	.venv-lowest/bin/python -m pip install --quiet --constraint .venv-lowest/pins.txt --editable ".[dev]"
	touch $@

.PRECIOUS: .venv-%/ready
.venv-%/ready: pyproject.toml
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/python -m pip install --quiet --editable ".[$*]"
	touch $@
