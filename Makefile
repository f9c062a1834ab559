# `make help` lists the targets. A `##` comment after a target is its line there.

PYTHON ?= python3
GPU ?= h100
RELEASE ?= 4b7aaeb
PASSAGES ?= examples/passages.txt

BIN := .venv/bin
NEWEST_VLLM := .venv/newest-vllm
TEST_STARTUP := $(abspath tests/support/startup)
ON_NEWEST_VLLM := PYTHONPATH=$(abspath $(NEWEST_VLLM)):$(TEST_STARTUP) \
	VLLM_TARGET_DEVICE=cpu CUDA_VISIBLE_DEVICES=
# On the toys, two processes of one thread are faster than one process of two.
PYTEST := OMP_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist loadgroup
BENCH_MODERNBERT := $(BIN)/blockserve bench answerdotai/ModernBERT-base --dtype float32 \
	--prompts $(PASSAGES)

# Its engines have real vocabularies and take 7 GB, so it gets a process of its own.
REAL_CONFIGS := tests/engine/models/test_real_checkpoints.py
# To save time, these run on the installed vLLM only.
NOT_ON_NEWEST_VLLM := \
	tests/engine/models/test_fine_tunes.py \
	tests/engine/models/test_quantized.py \
	$(REAL_CONFIGS) \
	tests/engine/worker/test_devices.py \
	tests/server/test_web_ui.py \
	tests/server/test_public_server.py \
	tests/server/test_released_server.py \
	tests/server/test_shutdown.py \
	tests/server/test_soak.py
# These build vLLM's KV cache config by hand, and its classes differ between the versions.
NOT_ON_NEWEST_VLLM += \
	tests/engine/scheduler/test_scheduler_invariants.py \
	tests/engine/scheduler/test_scheduler_scenarios.py
# These run on the newest vLLM only.
ONLY_ON_NEWEST_VLLM := tests/engine/worker/test_triton_engine.py

export VLLM_HOST_IP = 127.0.0.1
export VLLM_NO_USAGE_STATS = 1
export VLLM_CPU_OMP_THREADS_BIND ?= nobind

.PHONY: setup help demo fill serve
.PHONY: lint test test-unit test-slow test-newest test-simulated-gpu test-real-weights test-gpu
.PHONY: test-real-configs soak coverage
.PHONY: bench bench-quick bench-release bench-sdar bench-wide bench-infill bench-transformers
.PHONY: bench-limits bench-batch

##@ Getting started

setup: .venv/installed ## Install vLLM, this package and the development tools into .venv

help: ## List the targets
	@awk -F ':.*## ' '/^##@ / { print "\n" substr($$0, 5) } \
		/^[a-z-]+:.*## / { printf "  %-20s %s\n", $$1, $$2 }' $(MAKEFILE_LIST)
	@printf '\nMost targets pass ARGS on to their command, as in: make test ARGS="-k lora"\n'

demo: setup ## Watch a toy model answer several requests in one batch
	$(BIN)/blockserve demo $(ARGS)

fill: setup ## Watch ModernBERT, which it downloads, fill the holes in sentences
	$(BIN)/blockserve fill $(ARGS)

serve: setup ## Serve a toy model on port 8000
	HF_HUB_OFFLINE=1 $(BIN)/vllm serve vllm_blockserve/toy/toy-llada --scheduler blockserve \
		--served-model-name toy --host 127.0.0.1 --enforce-eager $(ARGS)

##@ Tests

test test-slow test-simulated-gpu test-real-weights: export PYTHONPATH := $(TEST_STARTUP)

lint: setup ## Run ruff, import-linter and mypy
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

test: lint ## Lint, then run the tests that are not slow and need no GPU or download
	$(PYTEST) --ignore $(REAL_CONFIGS) $(ARGS)

# --confcutdir leaves out tests/conftest.py, which imports vLLM.
test-unit: setup ## Run the tests that need no engine, in seconds
	$(BIN)/pytest --confcutdir tests/unit tests/unit $(ARGS)

test-slow: setup ## Run the tests that start several engines or servers
	$(PYTEST) -m slow $(addprefix --ignore=,$(ONLY_ON_NEWEST_VLLM)) $(ARGS)

test-newest: $(NEWEST_VLLM)/unpacked ## Run the engine and server tests on the newest supported vLLM
	$(ON_NEWEST_VLLM) $(PYTEST) -m 'not gpu' tests/engine tests/server \
		$(addprefix --ignore=,$(NOT_ON_NEWEST_VLLM)) $(ARGS)

test-simulated-gpu: $(NEWEST_VLLM)/unpacked ## Test the GPU path on a simulated GPU=h100, a100 or b200
	SIMULATED_GPU=$(GPU) $(PYTEST) tests/gpu/simulated $(ARGS)
	SIMULATED_GPU=$(GPU) $(ON_NEWEST_VLLM) $(PYTEST) tests/gpu/simulated $(ARGS)

test-real-weights: setup ## Test on small pretrained models, which it downloads
	BLOCKSERVE_REAL_WEIGHTS=1 $(PYTEST) tests/real_weights $(ARGS)

test-real-configs: setup ## Load the published checkpoints' configs and tokenizers, from BLOCKSERVE_SHARED
	$(BIN)/pytest $(REAL_CONFIGS) $(ARGS)

test-gpu: setup ## Run the tests that need a real GPU
	$(BIN)/pytest -m gpu $(ARGS)

soak: setup ## Send a server 2,000 requests, some of them invalid or abandoned
	SOAK_REQUESTS=2000 $(BIN)/pytest -m slow -s tests/server/test_soak.py

coverage: setup ## Run the tests of `make test`, and report their coverage here and in htmlcov/
	$(PYTEST) --ignore $(REAL_CONFIGS) --cov --cov-report=term --cov-report=html $(ARGS)

##@ Benchmarks

bench: setup ## Compare throughput with the baselines, on a toy of the mid shape
	$(BIN)/blockserve bench toy-llada:mid --experiments speed --requests 12 $(ARGS)

bench-quick: setup ## Run a small version of every experiment on the toys
	$(BIN)/blockserve bench --quick $(ARGS)

bench-release: setup ## Compare throughput and host time with the commit RELEASE
	$(BIN)/python scripts/against_release.py $(RELEASE) toy-llada:mid \
		--experiments speed --systems step --requests 12
	$(BIN)/python scripts/against_release.py $(RELEASE) toy-llada:tiny \
		--quick --experiments host --repeats 3

bench-sdar: setup ## Compare throughput with SDAR's own sampler, on a toy of the mid shape
	$(BIN)/python -m vllm_blockserve.toy.grow tests/data/toys/toy-sdar .venv/toy-sdar-mid
	$(BIN)/blockserve bench .venv/toy-sdar-mid --experiments speed --requests 8 \
		--batch-sizes 2 8 --systems authors step

bench-wide: setup ## Compare throughput with the paper's design, at LLaDA-8B's width
	$(BIN)/python scripts/true_width.py --systems paper step --requests 6 $(ARGS)

bench-infill: setup ## Measure each decoding option as ModernBERT fills holes in the file PASSAGES
	$(BENCH_MODERNBERT) --experiments infill $(ARGS)

bench-transformers: setup ## Compare with a loop over transformers' ModernBERT, on the file PASSAGES
	$(BENCH_MODERNBERT) --experiments transformers $(ARGS)

bench-limits: setup ## Time /health beside the largest calls, and the scheduler on large requests
	$(BIN)/python scripts/stress.py $(ARGS)

bench-batch: setup ## Kill a batch job 20 times, compare it with vllm run-batch, and measure its memory
	$(BIN)/python scripts/batch_benchmark.py $(ARGS)

.venv/installed: pyproject.toml scripts/install.py
	$(PYTHON) scripts/install.py .venv --editable '.[dev]'
	touch $@

$(NEWEST_VLLM)/unpacked: scripts/unpack_newest_vllm.py | setup
	$(BIN)/python $< $(NEWEST_VLLM)
	touch $@
