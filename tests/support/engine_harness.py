"""Real vLLM in the test's own process, where its scheduler and worker can be inspected."""

import gc
import weakref
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import torch
from prompts import greedy_params, token_prompt
from toys import VOCAB_SIZE
from vllm import LLM
from vllm.distributed import parallel_state
from vllm.model_executor.layers import rotary_embedding

from vllm_blockserve.decoding.options import ServerOptions
from vllm_blockserve.scheduler.fairness import TIME_SLICE_TOKENS
from vllm_blockserve.tools import internals

POLICIES = ["step", "cycle"]
# An engine that is collected takes the process groups of all engines with it, so none may be.
STARTED = []
# The LLMs whose `Engine` no test holds any more.
ABANDONED = []


def free_abandoned_kv_caches():
    """A test process starts dozens of engines, whose caches together would take gigabytes."""
    gc.collect()
    while ABANDONED:
        worker = internals.get_worker(ABANDONED.pop())
        for kv_cache in worker.model_runner.kv_caches:
            kv_cache.untyped_storage().resize_(0)


class Preemption(NamedTuple):
    step: int  # How many denoising steps the request's current block had taken.
    time_slice_expired: bool


class Engine:
    def __init__(self, model, **engine_args):
        free_abandoned_kv_caches()
        # vLLM makes its groups once in a process, and the expert group only for an MoE model.
        parallel_state._EP = parallel_state._EP or parallel_state._TP
        # It also shares rotary embeddings, and an eager engine's give NaNs in a compiled one.
        rotary_embedding._ROPE_DICT.clear()
        defaults = {"dtype": "float32", "kv_cache_memory_bytes": 2**27}
        self.llm = LLM(str(model), **defaults | engine_args)
        STARTED.append(self.llm)
        weakref.finalize(self, ABANDONED.append, self.llm)
        self.family = Path(model).name.removeprefix("toy-")
        self.scheduler = internals.get_scheduler(self.llm)
        self.pool = self.scheduler.kv_cache_manager.block_pool
        self.num_pages = self.pool.get_num_free_blocks()

    @property
    def worker(self):
        return internals.get_worker(self.llm)

    @property
    def block_runner(self):
        return self.worker.block_runner

    @property
    def model(self):
        return self.block_runner.model

    def configure(self, policy="step", budget=None, max_num_seqs=256, drafts=0, **server_options):
        """Set the server options and limits of the idle engine."""
        scheduler = self.scheduler
        options = ServerOptions(
            policy=policy, drafts=drafts, defaults=scheduler.options.defaults, **server_options
        )
        scheduler.use_policy(
            options,
            budget or min(scheduler.max_num_scheduled_tokens, 4096),
            min(max_num_seqs, scheduler.max_num_active_reqs),
        )

    def lend(self):
        """For a fixture: yield the engine freshly configured, and check that it comes back idle."""
        self.configure()
        self.llm.reset_prefix_cache()
        yield self
        self.assert_idle()

    def generate_outputs(self, prompts, params):
        """vLLM's CompletionOutput for each list of token ids, in one batch."""
        outputs = self.llm.generate(list(map(token_prompt, prompts)), params, use_tqdm=False)
        return [output.outputs[0] for output in outputs]

    def generate(self, prompts, params):
        return [list(output.token_ids) for output in self.generate_outputs(prompts, params)]

    def generate_one(self, prompt, params):
        return self.generate([prompt], params)[0]

    def generate_cases(self, cases):
        """The token ids for cases from `reference_outputs`, in one batch."""
        params = [greedy_params(case["max_tokens"], case["options"]) for case in cases]
        return self.generate([case["prompt"] for case in cases], params)

    def add(self, request_id, prompt, params, **arguments):
        self.llm.llm_engine.add_request(request_id, token_prompt(prompt), params, **arguments)

    def step(self):
        return self.llm.llm_engine.step()

    def run_to_completion(self):
        """Step until idle. Return the token ids of the requests that finished, by request id."""
        finished = {}
        while self.llm.llm_engine.has_unfinished_requests():
            for output in self.step():
                if output.finished:
                    finished[output.request_id] = list(output.outputs[0].token_ids)
        return finished

    def page_ids_in_use(self):
        """The KV pages of each unfinished request."""
        return [request.page_ids for request in self.scheduler.block_requests.values()]

    @contextmanager
    def record_passes(self):
        """Yield a list that gains {request id: SequenceInput} for each forward pass."""
        passes = []
        with internals.observe_requests(self.llm, passes.append):
            yield passes

    @contextmanager
    def record_outputs(self):
        """Yield a list that gains the worker's BatchOutput for each forward pass."""
        outputs = []
        update_from_output = self.scheduler.update_from_output

        def record(scheduler_output, runner_output):
            if runner_output.batch_output:
                outputs.append(runner_output.batch_output)
            return update_from_output(scheduler_output, runner_output)

        with mock.patch.object(self.scheduler, "update_from_output", record):
            yield outputs

    @contextmanager
    def record_preemptions(self):
        """Yield a list that gains a Preemption for each."""
        preemptions = []
        preempt = self.scheduler.pages.preempt

        def record(request):
            time_slice_expired = request.num_tokens_computed_for_block >= TIME_SLICE_TOKENS
            preemptions.append(Preemption(request.state.step, time_slice_expired))
            preempt(request)

        with mock.patch.object(self.scheduler.pages, "preempt", record):
            yield preemptions

    def override_logits(self, change):
        """A context in which `change(logits)` replaces the model's logits."""
        sampler = self.block_runner.sampler

        def compute_logits(hidden_states):
            return change(sampler.compute_logits(hidden_states))

        changed = replace(sampler, compute_logits=compute_logits)
        return mock.patch.object(self.block_runner, "sampler", changed)

    def constant_logits(self, by_token, others=0.0):
        """A context in which every position has these logits."""
        fixed = torch.full((VOCAB_SIZE,), others)
        for token_id, logit in by_token.items():
            fixed[token_id] = logit
        return self.override_logits(lambda logits: fixed.repeat(len(logits), 1))

    def uniform_logits(self):
        return self.constant_logits({})

    def limit_kv_cache(self, num_pages):
        return internals.limit_kv_cache(self.llm, num_pages)

    def limit_prefill_chunk(self, num_tokens):
        """A context in which new requests prefill in chunks of this size."""
        builder = self.scheduler.request_builder
        spec = replace(builder.spec, max_prefill_chunk=num_tokens)
        return mock.patch.object(builder, "spec", spec)

    def limit_loras_per_batch(self, max_loras):
        """Holds until the next `configure`."""
        self.scheduler.block_policy.budget.max_loras = max_loras

    def assert_idle(self):
        scheduler = self.scheduler
        policy = scheduler.block_policy
        assert self.pool.get_num_free_blocks() == self.num_pages
        assert not scheduler.requests
        assert not scheduler.running
        assert not scheduler.waiting
        assert not scheduler.block_requests
        assert not scheduler.waiting_for_grammar
        assert not scheduler.grammars.background_jobs
        assert not policy.running
        assert not policy.suspended
        assert not policy.waiting
        assert not policy.waiting.held_back
