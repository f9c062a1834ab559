"""One forward pass over rows in any mix of states."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np

from blockserve_kernels import codes
from vllm_blockserve.decoding.protocol import (
    BatchInput,
    BatchOutput,
    Logprobs,
    RequestSampling,
    SequenceInput,
)
from vllm_blockserve.worker import device_io
from vllm_blockserve.worker.attention import PagedAttention
from vllm_blockserve.worker.backbone import EagerBackbone, PiecewiseBackbone
from vllm_blockserve.worker.gpu.cuda_graphs import FullCudaGraphs
from vllm_blockserve.worker.input_builder import Packer
from vllm_blockserve.worker.inputs import Counts, PassBuffers
from vllm_blockserve.worker.logits_processing import Scorer
from vllm_blockserve.worker.lora import Adapters
from vllm_blockserve.worker.sampler import Sampler, Special
from vllm_blockserve.worker.sliding_window import PaddedQueries, pad_queries


@dataclass
class BlockRunner:
    model: Any
    attention: PagedAttention
    buffers: PassBuffers
    packer: Packer
    backbone: EagerBackbone
    sampler: Sampler
    vocab_size: int
    adapters: Adapters | None = None
    full_graphs: FullCudaGraphs | None = None
    draft_token_budget: int = 0

    # By request, and only for those that have any.
    _draws: dict[str, tuple[float, int]] = field(default_factory=dict)
    _scorers: dict[str, Scorer] = field(default_factory=dict)

    def __call__(self, work: BatchInput) -> BatchOutput:
        self._remember(work.new_requests)
        rows, adapters = work.sequences, self.adapters
        counts, block_starts = self.packer.pack(rows, self._draws)
        starts = self.buffers.host.proposal_starts[: counts.rows + 1].tolist()
        faults = adapters.activate(rows, starts) if adapters else {}
        specials, num_adapters = (
            self._specials(rows, starts),
            len(adapters.active) if adapters else 0,
        )
        padding = None
        if self.attention.windowed_layers:
            padding = pad_queries(
                self.buffers.host, counts, self.attention.windowed_layers[0].window_radius
            )
        padded = (
            self.full_graphs.fit(counts)
            if self.full_graphs and not (num_adapters or padding)
            else None
        )
        self._send(work, counts, padded, specials, padding)

        sizes = counts
        if (
            self.full_graphs
            and padded
            and not specials
            and counts.proposals
            and self.full_graphs.heads
        ):
            joined, sizes = self.full_graphs.replay_with_head(padded), padded
        else:
            inputs = self.buffers.view(counts)
            if self.full_graphs and padded:
                hidden = self.full_graphs.replay(padded).index_select(0, inputs.picks)
            else:
                hidden = self.backbone(inputs, counts, num_adapters)
            joined = inputs.input_ids  # With no proposals, any tensor does to wait for the device.
            if counts.proposals:
                joined = self.sampler(
                    hidden, inputs, specials, adapters.for_logits if adapters else None
                )
        result = self._read(
            device_io.download(joined), rows, counts, sizes, block_starts, starts, specials
        )
        result.errors |= faults
        return result

    @property
    def has_graphs(self) -> bool:
        return self.full_graphs is not None or isinstance(self.backbone, PiecewiseBackbone)

    @contextmanager
    def without_graphs(self) -> Iterator[None]:
        kept = self.backbone, self.full_graphs
        self.backbone, self.full_graphs = (
            EagerBackbone(self.model, self.attention, self.buffers),
            None,
        )
        try:
            yield
        finally:
            self.backbone, self.full_graphs = kept

    def forget(self, request_ids: Iterable[str]) -> None:
        for name in request_ids:
            for kept in (
                self._draws,
                self._scorers,
                self.adapters.by_request if self.adapters else {},
            ):
                kept.pop(name, None)

    def _remember(self, new_requests: dict[str, RequestSampling]) -> None:
        for name, sampling in new_requests.items():
            scorer = Scorer(sampling, self.sampler.mask_id, self.vocab_size)
            if (
                scorer.may_apply
                or sampling.is_constrained
                or sampling.guidance
                or sampling.num_logprobs is not None
            ):
                self._scorers[name] = scorer
            if sampling.temperature:
                self._draws[name] = sampling.temperature, sampling.seed
            if self.adapters and sampling.lora_request:
                self.adapters.by_request[name] = sampling.lora_request

    def _specials(self, rows: list[SequenceInput], starts: list[int]) -> list[Special]:
        specials = (
            Special(index, row, self._scorers[row.request_id], starts[index], starts[index + 1])
            for index, row in enumerate(rows if self._scorers else ())
            if row.request_id in self._scorers
            and row.role != "unconditional"
            and starts[index] < starts[index + 1]
        )
        return [
            each
            for each in specials
            if each.scored or each.reports or each.scorer.sampling.guidance
        ]

    def _send(
        self,
        work: BatchInput,
        counts: Counts,
        padded: Counts | None,
        specials: list[Special],
        padding: PaddedQueries | None,
    ) -> None:
        if padded:
            self.buffers.pad(counts, padded)
        page_lists = zip(
            ("clears", "sources", "targets"), (work.pages_to_zero, *zip(*work.pages_to_copy))
        )
        arrays: dict[Any, np.ndarray] = {
            name: self.packer.kernel_pages(np.array(pages, np.int64))
            for name, pages in page_lists
            if pages
        }
        own_arrays = [special.arrays() for special in specials]
        arrays |= {
            (nth, name): array for nth, own in enumerate(own_arrays) for name, array in own.items()
        }
        if padding:
            arrays |= vars(padding)
        sent = self.buffers.send(counts, arrays)
        if padding:
            self.attention.padding = (
                padding,
                PaddedQueries(**{name: sent[name] for name in vars(padding)}),
            )
        for nth, (special, own) in enumerate(zip(specials, own_arrays)):
            special.tensors = {name: sent[nth, name] for name in own}
        if work.pages_to_zero or work.pages_to_copy:
            self.attention.prepare(sent.get("clears"), sent.get("sources"), sent.get("targets"))

    def _read(
        self, numbers: np.ndarray, rows: list[SequenceInput], counts: Counts, sizes: Counts,
        block_starts: list[int], starts: list[int], specials: list[Special],
    ) -> BatchOutput:  # fmt: skip
        def take(count: int) -> np.ndarray:
            nonlocal numbers
            taken, numbers = numbers[:count], numbers[count:]
            return taken

        if not counts.proposals:
            return BatchOutput(
                [list(row.block) for row in rows],
                starts,
                take(0),
                take(0),
                draft_token_budget=self.draft_token_budget,
            )
        fixed = take(sizes.block_tokens)[: counts.block_tokens]
        tokens = fixed.tolist()
        blocks = [tokens[low:high] for low, high in pairwise(block_starts)]
        proposed = take(sizes.proposals), take(sizes.proposals).view(np.float32)
        result = BatchOutput(blocks, starts, *proposed, draft_token_budget=self.draft_token_budget)
        for special in (each for each in specials if each.reports):
            count, size = special.high - special.low, special.reported_size
            ids, values = (
                take(count * size).reshape(count, size),
                take(count * size).reshape(count, size),
            )
            result.logprobs[special.index] = Logprobs(ids, values.view(np.float32), take(count))
        for row, block in zip(rows, blocks) if fixed.min() == codes.FAILED else ():
            if codes.FAILED in block and row.role != "draft":
                constrained = row.first_mask_bitmask is not None
                result.errors[row.request_id] = (
                    "NaN logits" + ", or the constraints allow no token" * constrained
                )
        return result
