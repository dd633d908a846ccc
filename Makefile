# Each target makes its own environment. PYTHON=python3.12 picks the interpreter.
PYTHON ?= python3

.PHONY: demo test lint notebooks bench

demo: .venv-demo/ready
	.venv-demo/bin/python notebooks/demo.py

test: lint
	.venv-dev/bin/python -m pytest -n auto --maxprocesses 4 --dist loadfile

lint: .venv-dev/ready
	.venv-dev/bin/ruff check .
	.venv-dev/bin/ruff format --check .
	.venv-dev/bin/pyright --pythonpath .venv-dev/bin/python

notebooks: .venv-dev/ready
	.venv-dev/bin/python notebooks/run.py

bench: .venv-bench/ready
	for part in speed accuracy calibration sweep; do .venv-bench/bin/python -m bench.$$part || exit; done

.PRECIOUS: .venv-%/ready
.venv-%/ready: pyproject.toml
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/python -m pip install --quiet --editable ".[$*]"
	touch $@
