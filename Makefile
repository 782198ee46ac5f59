PYTHON ?= python3
PIP = .venv/bin/python -m pip install --quiet

.PHONY: demo test lint bench clean
.PRECIOUS: .venv/.group-%

demo: .venv/.installed
	.venv/bin/xinv demo

test: .venv/.group-test
	.venv/bin/python -m pytest -q --numprocesses auto --maxprocesses 4

lint: .venv/.group-lint
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy
	.venv/bin/lint-imports

bench: .venv/.group-bench
	.venv/bin/python -m benchmarks $(SECTIONS)

# Also drops Numba's cached kernels.
clean:
	find backends xinv tests benchmarks -name __pycache__ -prune -exec rm -r {} +

.venv/.installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "xinv needs Python 3.11 or later: try make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv
	$(PIP) 'pip>=25.1'
	$(PIP) --editable .
	@touch $@

.venv/.group-%: .venv/.installed
	$(PIP) --group $*
	@touch $@
