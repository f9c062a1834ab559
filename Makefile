PYTHON ?= python3
BIN := .venv/bin
NEWEST := .venv/newest-vllm
ON_NEWEST := PYTHONPATH=$(abspath $(NEWEST)) VLLM_TARGET_DEVICE=cpu CUDA_VISIBLE_DEVICES=
# Two processes of one thread are faster on the toys than one of two.
PYTEST := OMP_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist loadgroup
ENGINE_TESTS := $(addprefix tests/engine/,config decoding frontend scheduler worker) \
	$(addprefix tests/engine/models/test_,cpu.py families.py modernbert.py) \
	$(addprefix tests/server/test_,server.py routes.py) \
	--ignore tests/engine/worker/test_devices.py
GPU ?= h100
RELEASE ?= af123d7

export VLLM_HOST_IP = 127.0.0.1
export VLLM_NO_USAGE_STATS = 1
export VLLM_CPU_OMP_THREADS_BIND ?= nobind

.PHONY: setup demo fill serve lint test test-real-weights test-slow test-newest test-simulated-gpu test-gpu soak bench bench-quick bench-release bench-sdar bench-wide

setup: .venv/installed

.venv/installed: pyproject.toml scripts/install.py
	$(PYTHON) scripts/install.py .venv --editable '.[dev]'
	touch $@

$(NEWEST)/unpacked: scripts/unpack_newest_vllm.py | setup
	$(BIN)/python $< $(NEWEST)
	touch $@

demo: setup
	$(BIN)/blockserve demo

fill: setup
	$(BIN)/blockserve fill $(ARGS)

serve: setup
	HF_HUB_OFFLINE=1 $(BIN)/vllm serve vllm_blockserve/toy/toy-llada --scheduler blockserve \
		--served-model-name toy --host 127.0.0.1 --enforce-eager $(ARGS)

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

test: lint
	$(PYTEST) $(ARGS)

test-slow: setup
	$(PYTEST) -m slow --ignore tests/engine/worker/test_triton_engine.py $(ARGS)

test-newest: $(NEWEST)/unpacked
	$(ON_NEWEST) $(PYTEST) -m 'not gpu' $(ENGINE_TESTS) $(ARGS)

test-simulated-gpu: $(NEWEST)/unpacked
	SIMULATED_GPU=$(GPU) $(PYTEST) tests/gpu/simulated $(ARGS)
	SIMULATED_GPU=$(GPU) $(ON_NEWEST) $(PYTEST) tests/gpu/simulated $(ARGS)

test-real-weights: setup
	BLOCKSERVE_REAL_WEIGHTS=1 $(PYTEST) tests/real_weights $(ARGS)

test-gpu: setup
	$(BIN)/pytest -m gpu $(ARGS)

soak: setup
	SOAK_REQUESTS=2000 $(BIN)/pytest -m slow -s tests/server/test_soak.py

bench: setup
	$(BIN)/blockserve bench toy-llada:mid --experiments speed --requests 12 $(ARGS)

bench-quick: setup
	$(BIN)/blockserve bench --quick $(ARGS)

bench-release: setup
	$(BIN)/python scripts/against_release.py $(RELEASE) toy-llada:mid --experiments speed --systems step --requests 12
	$(BIN)/python scripts/against_release.py $(RELEASE) toy-llada:tiny --quick --experiments host --repeats 3

bench-sdar: setup
	$(BIN)/python -m vllm_blockserve.toy.grow tests/data/toys/toy-sdar .venv/toy-sdar-mid
	$(BIN)/blockserve bench .venv/toy-sdar-mid --experiments speed --requests 8 --batch-sizes 2 8 --systems authors step

bench-wide: setup
	$(BIN)/python scripts/true_width.py --systems paper step --requests 6 $(ARGS)
