# Each target makes its own virtual environment under .venvs/, and remakes it when pyproject.toml changes.
PYTHON ?= python3
# The tests start many processes, and each would compile its imports again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo docs test test-slow test-cpus test-oldest lint test-install test-deploy bench clean

demo: .venvs/demo/ready
	.venvs/demo/bin/distcde demo

# Any warning fails the build, as does an error in the tutorial or the guide, which it runs.
docs: .venvs/test/tools
	rm -rf site
	.venvs/test/bin/python -m sphinx --quiet --fail-on-warning --conf-dir docs --doctree-dir site/doctrees . site/html
	@echo "Open site/html/index.html"

SUITE = -m pytest -n 2 --dist loadfile --ignore tests/kernels/test_other_cpus.py
# The suite's two processes would otherwise each start a thread a core, and wait for one another.
ONE_THREAD = OMP_NUM_THREADS=1 MKL_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
# Slow tests that cannot even be imported until Jupyter and DoubleML are installed.
NEED_TOOLS = tests/project/test_notebooks.py tests/effects/test_doubleml.py tests/estimands/test_against_doubleml.py

test: .venvs/test/ready
	$(ONE_THREAD) .venvs/test/bin/python $(SUITE) -m "not slow" $(addprefix --ignore=,$(NEED_TOOLS))

test-slow: .venvs/test/tools
	$(ONE_THREAD) .venvs/test/bin/python $(SUITE) -m slow

# The tests of both, with each dependency at the lowest version that pyproject.toml allows.
test-oldest: .venvs/oldest/ready
	$(ONE_THREAD) NUMBA_CACHE_DIR="$(CURDIR)/.venvs/oldest/numba" .venvs/oldest/bin/python $(SUITE)

# Apart from `test`, because it compiles the kernels twice more.
test-cpus: .venvs/test/ready
	.venvs/test/bin/python -m pytest -n 2 tests/kernels/test_other_cpus.py

lint: .venvs/test/tools
	.venvs/test/bin/ruff check .
	.venvs/test/bin/ruff format --check .
	.venvs/test/bin/mypy
	.venvs/test/bin/lint-imports

# A wheel and a git URL, each installed away from the source, must run the main job.
test-install:
	PYTHON="$(PYTHON)" bash tests/install.sh

# Needs root, and the system packages that deploy/tests/install.sh installs.
test-deploy: .venvs/deploy-test/ready
	PATH="$(CURDIR)/.venvs/deploy-test/bin:$$PATH" bash deploy/tests/run.sh

# R's np, FOCI and grf come from conda-forge, unless RSCRIPT names an R that has them.
CONDA ?= $(shell command -v micromamba || command -v mamba || command -v conda)
RSCRIPT ?= .venvs/r/bin/Rscript

bench: .venvs/bench/ready $(RSCRIPT)
	.venvs/bench/bin/python -m benchmarks.speed
	RSCRIPT="$(RSCRIPT)" .venvs/bench/bin/python -m benchmarks.peers

.venvs/r/bin/Rscript:
	@test -n "$(CONDA)" || { echo "Install micromamba or conda, or set RSCRIPT to an R with np 0.60 and FOCI."; exit 1; }
	"$(CONDA)" create --yes --prefix "$(CURDIR)/.venvs/r" --override-channels --channel conda-forge r-np=0.60_20 r-foci r-grf

clean:
	rm -rf .venvs benchmarks/scratch site

# anndata holds pandas below 3, so its tests run with the oldest versions, and the others on the newest.
EXTRAS_oldest = test-slow,genomics
PINS_oldest = $(shell sed -n '/^dependencies/,/^]/s/>=\(.*\),/==\1/p' pyproject.toml)

# Few of the installed modules are ever imported, so compiling them all would waste half of the time.
INSTALL = -m pip install --quiet --disable-pip-version-check --no-compile --editable

.PRECIOUS: .venvs/%/ready
.venvs/%/ready: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "distcde needs Python 3.11 or later: set PYTHON=")'
	$(PYTHON) -m venv .venvs/$*
	.venvs/$*/bin/python $(INSTALL) ".[$(or $(EXTRAS_$*),$*)]" $(PINS_$*)
	touch $@

# Added only on demand, so that a first `make test` need not wait for them.
.venvs/test/tools: .venvs/test/ready
	.venvs/test/bin/python $(INSTALL) ".[test-slow,lint,docs]"
	touch $@
