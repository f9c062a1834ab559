"""The real scheduler on vLLM's real page pool, with made-up forward passes and no model."""

import functools
import itertools
from dataclasses import replace

import torch
from fake_worker import batch_output
from toys import END_OF_TEXT, toy_path
from vllm import EngineArgs, SamplingParams
from vllm.utils.hashing import sha256
from vllm.v1.core.kv_cache_utils import get_request_block_hasher, init_none_hash
from vllm.v1.kv_cache_interface import FullAttentionSpec, KVCacheConfig, KVCacheGroupSpec
from vllm.v1.request import Request, RequestStatus
from vllm.v1.structured_output import StructuredOutputManager

from vllm_blockserve.decoding.parsed_params import EXTRA_ARGS_KEY, ParsedParams
from vllm_blockserve.messages import BlockRunnerOutput
from vllm_blockserve.scheduler.scheduler import BlockScheduler

PAGE_SIZE = 32
# Every prompt and output is made of this token, so that prefix cache hits are common.
TOKEN = 9
TRACE_HEADERS = {"traceparent": "planted"}


@functools.cache
def engine_config(family, max_model_len):
    engine_args = EngineArgs(
        model=str(toy_path(family)),
        max_model_len=max_model_len,
        max_num_batched_tokens=max_model_len,
        block_size=PAGE_SIZE,
        enforce_eager=True,
    )
    return engine_args.create_engine_config()


class BareScheduler:
    """The token budget is `max_model_len`."""

    def __init__(self, family, num_pages=24, max_model_len=512, **server_options):
        config = engine_config(family, max_model_len)
        config.cache_config.num_gpu_blocks = num_pages
        layer = FullAttentionSpec(
            block_size=PAGE_SIZE, num_kv_heads=1, head_size=32, dtype=torch.float32
        )
        self.scheduler = BlockScheduler(
            vllm_config=config,
            kv_cache_config=KVCacheConfig(num_pages, [], [KVCacheGroupSpec(["layer"], layer)]),
            structured_output_manager=StructuredOutputManager(config),
            block_size=PAGE_SIZE,
        )
        options = replace(self.scheduler.options, **{"drafts": 0} | server_options)
        self.scheduler.use_policy(options, token_budget=max_model_len, max_num_seqs=16)
        self.pool = self.scheduler.kv_cache_manager.block_pool

        self.hash_function = sha256
        self._uses_prefix_cache = config.cache_config.enable_prefix_caching
        self._request_ids = map(str, itertools.count())
        init_none_hash(sha256)

        self.num_output_tokens = {}  # By request id, as are the next two.
        self.finish_reasons = {}
        self.stop_reasons = {}
        self.outputs = []  # Every EngineCoreOutput.

    def add(self, prompt_len, max_tokens, call_id=None, **options):
        """Add a request as the frontend would have prepared it. Return its id."""
        defaults = self.scheduler.options.defaults
        parsed = ParsedParams(
            options=replace(defaults, **options),
            call_id=call_id,
            end_of_text_id=END_OF_TEXT,
            end_token_ids=[END_OF_TEXT],
            closing_token_ids=[],
        )
        return self.add_raw(prompt_len, max_tokens, {EXTRA_ARGS_KEY: parsed.encode(defaults)})

    def add_raw(self, prompt_len, max_tokens, extra_args):
        hasher = None
        if self._uses_prefix_cache:
            hasher = get_request_block_hasher(PAGE_SIZE, self.hash_function)
        request = Request(
            request_id=next(self._request_ids),
            prompt_token_ids=[TOKEN] * prompt_len,
            sampling_params=SamplingParams(
                temperature=0, max_tokens=max_tokens, extra_args=extra_args
            ),
            pooling_params=None,
            block_hasher=hasher,
            trace_headers=TRACE_HEADERS,
        )
        self.scheduler.add_request(request)
        self.num_output_tokens[request.request_id] = 0
        return request.request_id

    def abort(self, request_id):
        self.scheduler.finish_requests(request_id, RequestStatus.FINISHED_ABORTED)

    def step(self, num_unmasked=1, during_pass=None):
        """Run a pass that unmasks each sequence's first masks. Return the sequences."""
        scheduler_output = self.scheduler.schedule()
        sequences = scheduler_output.batch_input.sequences
        if during_pass:
            during_pass()

        mask_id = self.scheduler.model_spec.mask_id
        blocks = []
        proposals = []
        for sequence in sequences:
            mask_indices = sequence.mask_indices(mask_id)
            block = list(sequence.block)
            for index in mask_indices[:num_unmasked]:
                block[index] = TOKEN
            blocks.append(block)
            proposals.append([(TOKEN, 0.5)] * len(mask_indices))
        runner_output = BlockRunnerOutput.carrying(batch_output(blocks, proposals))

        for outputs in self.scheduler.update_from_output(scheduler_output, runner_output).values():
            self.outputs += outputs.outputs
            for output in outputs.outputs:
                self.num_output_tokens[output.request_id] += len(output.new_token_ids)
                if output.finished:
                    self.finish_reasons[output.request_id] = str(output.finish_reason)
                    self.stop_reasons[output.request_id] = output.stop_reason
        return sequences

    def run_while_unfinished(self, num_unmasked=1000):
        """Step for as long as vLLM's engine loop would."""
        for _ in range(5000):
            if not self.scheduler.has_unfinished_requests():
                return
            self.step(num_unmasked)
        raise AssertionError("the scheduler makes no progress")
