"""Runs one forward pass over sequences in any mix of phases.

`launch` packs the inputs, copies them to the device, and queues the model and the sampler there.
It never waits for the device. `collect` waits, once, and unpacks the results.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from torch import Tensor, nn

from vllm_blockserve.decoding.protocol import (
    BatchInput,
    BatchOutput,
    RequestSampling,
    SequenceInput,
)
from vllm_blockserve.worker import device_io
from vllm_blockserve.worker.attention import PagedAttention
from vllm_blockserve.worker.backbone import EagerBackbone
from vllm_blockserve.worker.device_io import PendingUpload, ResultReader
from vllm_blockserve.worker.input_builder import BatchLayout, InputBuilder
from vllm_blockserve.worker.inputs import BatchSizes, InputBuffers
from vllm_blockserve.worker.logits_processing import RequestLogitsSettings, SequenceLogitsProcessor
from vllm_blockserve.worker.logprobs import SequenceLogprobs
from vllm_blockserve.worker.lora import LoRAState
from vllm_blockserve.worker.sampler import Sampler, SequenceSampling, read_results
from vllm_blockserve.worker.sliding_window import WindowQueries, pad_queries

if TYPE_CHECKING:
    from vllm_blockserve.worker.gpu.cuda_graphs import FullCudaGraphs


@dataclass(slots=True)
class LaunchedPass:
    """A pass that the device may still be running. Collect it before launching the next."""

    sequences: list[SequenceInput]
    layout: BatchLayout
    seq_samplings: list[SequenceSampling]
    lora_errors: dict[str, str]
    results: Tensor  # The sampler's, on the device.
    sampled_sizes: BatchSizes  # The sizes that the sampler ran at, padded if it ran in a graph.


class _PageUpdates(NamedTuple):
    """Page ids on the device, or None where there are none."""

    to_zero: Tensor | None
    copy_sources: Tensor | None
    copy_destinations: Tensor | None


class BlockRunner:
    """Takes the place of vLLM's model runner in each pass.

    That runner still loads the model, allocates the KV cache and manages the LoRA adapters.
    """

    def __init__(
        self,
        model: nn.Module,
        attention: PagedAttention,
        buffers: InputBuffers,
        input_builder: InputBuilder,
        backbone: EagerBackbone,
        sampler: Sampler,
        vocab_size: int,
        lora_state: LoRAState | None,
    ) -> None:
        self.model = model
        self.attention = attention
        self.buffers = buffers
        self.input_builder = input_builder
        self.backbone = backbone
        self.sampler = sampler
        self.vocab_size = vocab_size
        self.lora_state = lora_state

        # The worker sets these at start-up, after dummy runs.
        self.full_graphs: FullCudaGraphs | None = None
        self.draft_token_budget = 0  # drafts=auto adds drafts up to this many tokens in a batch.

        # By request id. A plain greedy request is in neither, and so costs no time in them.
        self._non_greedy_requests: dict[str, RequestSampling] = {}
        self._logits_settings: dict[str, RequestLogitsSettings] = {}

    def execute(self, batch_input: BatchInput) -> BatchOutput:
        return self.collect(self.launch(batch_input))

    def launch(self, batch_input: BatchInput) -> LaunchedPass:
        sequences = batch_input.sequences
        self._add_requests(batch_input.new_requests)

        # Prepare the inputs on the host.
        layout = self.input_builder.build(sequences, self._non_greedy_requests)
        sizes = layout.sizes
        lora_errors = {}
        if self.lora_state:
            lora_errors = self.lora_state.activate(sequences, layout.proposal_start_loc)
        upload = self.buffers.prepare_upload(sizes)
        page_updates = self._prepare_page_updates(batch_input, upload)
        seq_samplings = self._prepare_sampling(sequences, layout, upload)
        window_queries = self._prepare_sliding_window(sizes, upload)
        graph_sizes = self._select_full_graph(sizes, window_queries)
        if graph_sizes:
            self.buffers.pad(sizes, graph_sizes)

        # Queue the device's work.
        upload.send()
        self._update_pages(page_updates)
        results, sampled_sizes = self._run(sizes, graph_sizes, window_queries, seq_samplings)
        return LaunchedPass(
            sequences=sequences,
            layout=layout,
            seq_samplings=seq_samplings,
            lora_errors=lora_errors,
            results=results,
            sampled_sizes=sampled_sizes,
        )

    def collect(self, launched: LaunchedPass) -> BatchOutput:
        reader = ResultReader(device_io.download(launched.results))
        layout = launched.layout
        if layout.sizes.num_proposals:
            output = read_results(
                reader, launched.sampled_sizes, launched.sequences, layout, launched.seq_samplings
            )
        else:
            output = BatchOutput(
                blocks=[list(seq.block) for seq in launched.sequences],
                proposal_start_loc=layout.proposal_start_loc,
                proposed_token_ids=reader.read_ints(0),
                confidences=reader.read_floats(0),
            )
        output.errors |= launched.lora_errors
        output.draft_token_budget = self.draft_token_budget
        return output

    def remove_requests(self, request_ids: Iterable[str]) -> None:
        for request_id in request_ids:
            self._non_greedy_requests.pop(request_id, None)
            self._logits_settings.pop(request_id, None)
            if self.lora_state:
                self.lora_state.remove_request(request_id)

    @property
    def _num_active_loras(self) -> int:
        return len(self.lora_state.active_loras) if self.lora_state else 0

    def _add_requests(self, new_requests: dict[str, RequestSampling]) -> None:
        for request_id, sampling in new_requests.items():
            if sampling.temperature:
                self._non_greedy_requests[request_id] = sampling
            settings = RequestLogitsSettings(sampling, self.sampler.mask_id, self.vocab_size)
            wants_logprobs = sampling.num_logprobs is not None
            if settings.applies_to_any_pass or sampling.guidance or wants_logprobs:
                self._logits_settings[request_id] = settings
            if self.lora_state and sampling.lora_request:
                self.lora_state.add_request(request_id, sampling.lora_request)

    def _prepare_page_updates(self, batch_input: BatchInput, upload: PendingUpload) -> _PageUpdates:
        def add(page_ids: list[int]) -> Tensor | None:
            if not page_ids:
                return None
            return upload.add(self.input_builder.to_kernel_pages(np.array(page_ids, np.int64)))

        return _PageUpdates(
            to_zero=add(batch_input.pages_to_zero),
            copy_sources=add([source for source, _ in batch_input.pages_to_copy]),
            copy_destinations=add([destination for _, destination in batch_input.pages_to_copy]),
        )

    def _prepare_sampling(
        self, sequences: list[SequenceInput], layout: BatchLayout, upload: PendingUpload
    ) -> list[SequenceSampling]:
        """Find the sequences that need logits processing, guidance or logprobs in this pass."""
        if not self._logits_settings:
            return []
        seq_samplings = []
        for seq_index, seq in enumerate(sequences):
            settings = self._logits_settings.get(seq.request_id)
            if settings is None or seq.role == "unconditional":
                continue
            start, end = layout.proposal_start_loc[seq_index : seq_index + 2]
            if start == end:
                continue

            sampling = settings.sampling
            processor = None
            if settings.applies_to(seq):
                processor = SequenceLogitsProcessor(settings, seq, upload)
            logprobs = None
            if sampling.num_logprobs is not None:
                mode = self.sampler.logprobs_mode
                logprobs = SequenceLogprobs(sampling, seq, mode, self.sampler.mask_id, upload)
            if processor or logprobs or sampling.guidance:
                seq_samplings.append(
                    SequenceSampling(
                        seq_index=seq_index,
                        start=start,
                        end=end,
                        guidance=sampling.guidance,
                        logits_processor=processor,
                        logprobs=logprobs,
                    )
                )
        return seq_samplings

    def _prepare_sliding_window(
        self, sizes: BatchSizes, upload: PendingUpload
    ) -> WindowQueries | None:
        if not self.attention.windowed_layers:
            return None
        radius = self.attention.windowed_layers[0].window_radius
        return pad_queries(self.buffers.host, sizes, radius, upload)

    def _select_full_graph(
        self, sizes: BatchSizes, window_queries: WindowQueries | None
    ) -> BatchSizes | None:
        """The sizes of the full CUDA graphs that will run this pass, or None if none can."""
        # They are captured without adapters and without dummy queries.
        if self.full_graphs is None or self._num_active_loras or window_queries:
            return None
        return self.full_graphs.padded_sizes(sizes)

    def _update_pages(self, updates: _PageUpdates) -> None:
        if updates.to_zero is not None:
            self.attention.zero_pages(updates.to_zero)
        if updates.copy_sources is not None and updates.copy_destinations is not None:
            self.attention.copy_pages(updates.copy_sources, updates.copy_destinations)

    def _run(
        self,
        sizes: BatchSizes,
        graph_sizes: BatchSizes | None,
        window_queries: WindowQueries | None,
        seq_samplings: list[SequenceSampling],
    ) -> tuple[Tensor, BatchSizes]:
        """Queue the backbone and the sampler. Return the results, and the sizes that they have."""
        if self.full_graphs and graph_sizes:
            hidden_states = self.full_graphs.replay_backbone(graph_sizes)
            if self.full_graphs.sampler_graphs and sizes.num_proposals and not seq_samplings:
                return self.full_graphs.replay_sampler(graph_sizes), graph_sizes
            batch = self.buffers.view(sizes)
            hidden_states = hidden_states.index_select(0, batch.device.logits_indices)
        else:
            batch = self.buffers.view(sizes)
            hidden_states = self.backbone(batch, window_queries, self._num_active_loras)

        if not sizes.num_proposals:
            # `collect` must still wait for the device, and any tensor will do for that.
            return batch.device.input_ids, sizes
        before_chunk = self.lora_state.select_proposals if self.lora_state else None
        return self.sampler(hidden_states, batch.device, seq_samplings, before_chunk), sizes
