PYTHON ?= python3
PIP = .venv/bin/python -m pip install --quiet

# CUDA 13 needs driver 580 and compute capability 7.5 on every card; CUDA 12 needs driver 525.
CUDA ?= $(shell nvidia-smi --query-gpu=driver_version,compute_cap --format=csv,noheader 2>/dev/null | awk -F, \
	'$$1 + 0 >= 525 { found = 1; if ($$1 + 0 < 580 || $$2 + 0 < 7.5) old = 1 } END { if (found) print old ? "cuda12" : "cuda13" }')
GPU = $(addprefix .venv/.extra-,$(CUDA))

.PHONY: demo test test-slow test-gpu test-softgpu test-oldest lint docs bench clean
.PRECIOUS: .venv/.group-% .venv/.extra-%

demo: .venv/.extra-plot $(GPU)
	.venv/bin/xinv demo --report build/demo

test: .venv/.group-test
	.venv/bin/python -m pytest -q --numprocesses auto --maxprocesses 4 --dist worksteal -m 'not slow'

test-slow: .venv/.group-test
	.venv/bin/python -m pytest -q --numprocesses auto --maxprocesses 4 --dist worksteal -m slow

test-gpu: .venv/.group-test .venv/.group-disassembler $(GPU)
	XINV_TEST_LIBRARIES=cupy .venv/bin/python -m pytest -q -m each_library

test-softgpu: .venv/.group-test .venv/.group-softgpu
	.venv/bin/python -m pytest -q --numprocesses auto --maxprocesses 4 --dist worksteal tools/softgpu
	XINV_TEST_LIBRARIES=cupy PYTHONPATH=tools/softgpu SOFTGPU_OPTIONS=order=shuffle,pool=False,deferred=True \
		.venv/bin/python -m pytest -q -p softgpu --numprocesses auto --maxprocesses 4 --dist worksteal -m each_library

# Each "name>=version" in the dependencies, and in the extras that need no GPU, becomes "name==version".
test-oldest:
	$(PYTHON) -m venv .venv-oldest
	.venv-oldest/bin/python -m pip install --quiet 'pip>=25.1'
	.venv-oldest/bin/python -m pip install --quiet --editable . --group test $$($(PYTHON) -c 'import tomllib; \
		project = tomllib.load(open("pyproject.toml", "rb"))["project"]; extras = project["optional-dependencies"]; \
		print(*(need.replace(">=", "==") for need in project["dependencies"] + extras["mpi"] + extras["plot"]))')
	XINV_TEST_LIBRARIES=numpy NUMBA_CACHE_DIR=$(CURDIR)/.venv-oldest/kernels \
		.venv-oldest/bin/python -m pytest -q --numprocesses auto --maxprocesses 4 --dist worksteal

docs: .venv/.group-docs
	.venv/bin/python -m sphinx --quiet --fail-on-warning --builder html docs build/docs

lint: .venv/.group-lint
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy
	.venv/bin/lint-imports

bench: .venv/.group-bench .venv/.group-libraries $(GPU)
	.venv/bin/python -m benchmarks $(SECTIONS)

clean:
	find backends xinv tests tools benchmarks -name __pycache__ -prune -exec rm -r {} +

.venv/.installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "xinv needs Python 3.11 or later: try make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv
	$(PIP) 'pip>=25.1'
	$(PIP) --editable .
	@touch $@

.venv/.group-%: .venv/.installed
	$(PIP) --group $*
	@touch $@

.venv/.extra-%: .venv/.installed
	$(PIP) --editable '.[$*]'
	@touch $@
