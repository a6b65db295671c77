# Each target sets up what it needs in $(VENV). To use another interpreter:
#   make test PYTHON=python3.13 VENV=.venv-3.13
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

CUDA ?= cuda
PIP := -m pip install --quiet --disable-pip-version-check

# Quick tests that between them reach every dependency.
LOWEST_TESTS ?= tests/graph tests/inputs tests/report tests/arrays/test_workers.py \
	tests/cli/test_commands.py tests/cli/test_data_commands.py tests/cli/test_search_commands.py \
	tests/discrete/test_cross_tables.py tests/discrete/test_raking.py \
	tests/gaussian/missing/test_prediction.py tests/gaussian/resampling/test_groups.py \
	tests/gaussian/test_network.py tests/gaussian/test_result.py \
	tests/test_examples.py tests/test_numpyro.py tests/test_released.py tests/test_sklearn.py

.PHONY: run test test-lowest test-without-metis lint docs bench gpu-compile gpu-check

run: $(VENV)/.has-plot
	$(BIN)/jaxggm fit examples/wine.csv examples/wine-graph.txt --method dfa

test: $(VENV)/.has-test
	$(BIN)/python -m pytest -n 2

# The tests skip an extra that fails to import, which would hide a bound that is too low.
test-lowest: $(VENV)-lowest/.has-lowest
	$(VENV)-lowest/bin/python -c 'import matplotlib, numpyro, pyarrow, pymetis, pyreadstat, rdata, sklearn'
	$(VENV)-lowest/bin/python -m pytest -n 2 $(LOWEST_TESTS)

test-without-metis: $(VENV)-without-metis/.lacks-metis
	$(VENV)-without-metis/bin/python -m pytest -n 2 tests/graph tests/arrays/test_solve.py

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy jaxggm
	$(BIN)/lint-imports

docs: $(VENV)/.has-dev
	$(BIN)/mkdocs build --strict

bench: $(VENV)/.has-test
	$(BIN)/python -m bench

# Compiles the programs for a GPU with XLA's real compiler. It needs Linux on x86-64, and no GPU.
gpu-compile: $(VENV)-gpu-compiler/.has-gpu-compiler
	$(VENV)-gpu-compiler/bin/python -m bench.gpu_compile

# Needs an NVIDIA GPU. For a driver older than 580, or a V100: make gpu-check CUDA=cuda12
gpu-check: $(VENV)-$(CUDA)/.has-cuda
	$(VENV)-$(CUDA)/bin/python -m bench.gpu_check

# The stamp is written last, so that a setup that was cut short is done again.
.PRECIOUS: %/.created
%/.created:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null || { \
	  echo "jaxggm needs Python 3.11 or newer, and '$(PYTHON) --version' says:" >&2; \
	  $(PYTHON) --version >&2; \
	  echo "Name another one, as in: make $(MAKECMDGOALS) PYTHON=python3.12" >&2; \
	  exit 1; }
	$(PYTHON) -m venv $*
	@touch $@

# The stem names an extra of pyproject.toml.
$(VENV)/.has-%: pyproject.toml | $(VENV)/.created
	$(BIN)/python $(PIP) --editable ".[$*]"
	@touch $@

%/.has-lowest: pyproject.toml .ci/lowest.py | %/.created
	$*/bin/python .ci/lowest.py > $*/lowest.txt
	$*/bin/python $(PIP) --constraint $*/lowest.txt --editable ".[test]"
	@touch $@

%/.lacks-metis: pyproject.toml | %/.created
	$*/bin/python $(PIP) --editable ".[test]"
	$*/bin/python -m pip uninstall --quiet --yes pymetis
	@touch $@

%/.has-gpu-compiler: pyproject.toml | %/.created
	$*/bin/python $(PIP) --editable .
	version=$$($*/bin/python -c 'import importlib.metadata as m; print(m.version("jaxlib"))') && \
	$*/bin/python $(PIP) "jax-cuda13-plugin==$$version" "jax-cuda13-pjrt==$$version" \
	  "nvidia-cuda-nvcc==13.*" "nvidia-nvvm==13.*" "nvidia-cuda-runtime==13.*"
	@touch $@

%/.has-cuda: pyproject.toml | %/.created
	$*/bin/python $(PIP) --editable ".[$(CUDA)]"
	@touch $@
