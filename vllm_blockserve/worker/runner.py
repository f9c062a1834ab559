"""One forward pass over rows in any mix of states."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np

from blockserve_kernels import codes
from vllm_blockserve.decoding.protocol import Logprobs, Pass, PassResult, Row, Sampling
from vllm_blockserve.worker import device_io
from vllm_blockserve.worker.attention import PagedKV
from vllm_blockserve.worker.backbone import EagerTrunk, PiecewiseTrunk
from vllm_blockserve.worker.gpu.cuda_graphs import WholeGraphs
from vllm_blockserve.worker.input_builder import Packer
from vllm_blockserve.worker.inputs import Counts, PassBuffers
from vllm_blockserve.worker.logits_processing import Scorer
from vllm_blockserve.worker.lora import Adapters
from vllm_blockserve.worker.sampler import Sampler, Special
from vllm_blockserve.worker.sliding_window import PaddedQueries, pad_queries


@dataclass
class BlockPass:
    model: Any
    kv: PagedKV
    buffers: PassBuffers
    packer: Packer
    trunk: EagerTrunk
    sampler: Sampler
    num_words: int
    adapters: Adapters | None = None
    graphs: WholeGraphs | None = None
    free_tokens: int = 0

    # By request, and only for those that have any.
    _draws: dict[str, tuple[float, int]] = field(default_factory=dict)
    _scorers: dict[str, Scorer] = field(default_factory=dict)

    def __call__(self, work: Pass) -> PassResult:
        self._remember(work.samplings)
        rows, adapters = work.rows, self.adapters
        counts, block_starts = self.packer.pack(rows, self._draws)
        starts = self.buffers.host.proposal_starts[: counts.rows + 1].tolist()
        faults = adapters.activate(rows, starts) if adapters else {}
        specials, num_adapters = self._specials(rows, starts), len(adapters.active) if adapters else 0
        padding = None
        if self.kv.windowed_layers:
            padding = pad_queries(self.buffers.host, counts, self.kv.windowed_layers[0].window_radius)
        padded = self.graphs.fit(counts) if self.graphs and not (num_adapters or padding) else None
        self._send(work, counts, padded, specials, padding)

        sizes = counts
        if self.graphs and padded and not specials and counts.proposals and self.graphs.heads:
            joined, sizes = self.graphs.replay_with_head(padded), padded
        else:
            inputs = self.buffers.view(counts)
            if self.graphs and padded:
                hidden = self.graphs.replay(padded).index_select(0, inputs.picks)
            else:
                hidden = self.trunk(inputs, counts, num_adapters)
            joined = inputs.input_ids  # With no proposals, any tensor does to wait for the device.
            if counts.proposals:
                joined = self.sampler(hidden, inputs, specials, adapters.for_logits if adapters else None)
        result = self._read(device_io.download(joined), rows, counts, sizes, block_starts, starts, specials)
        result.faults |= faults
        return result

    @property
    def has_graphs(self) -> bool:
        return self.graphs is not None or isinstance(self.trunk, PiecewiseTrunk)

    @contextmanager
    def without_graphs(self) -> Iterator[None]:
        kept = self.trunk, self.graphs
        self.trunk, self.graphs = EagerTrunk(self.model, self.kv, self.buffers), None
        try:
            yield
        finally:
            self.trunk, self.graphs = kept

    def forget(self, request_ids: Iterable[str]) -> None:
        for name in request_ids:
            for kept in (self._draws, self._scorers, self.adapters.by_request if self.adapters else {}):
                kept.pop(name, None)

    def _remember(self, samplings: dict[str, Sampling]) -> None:
        for name, sampling in samplings.items():
            scorer = Scorer(sampling, self.sampler.mask_id, self.num_words)
            if scorer.may_apply or sampling.constrained or sampling.guidance or sampling.num_logprobs is not None:
                self._scorers[name] = scorer
            if sampling.temperature:
                self._draws[name] = sampling.temperature, sampling.seed
            if self.adapters and sampling.adapter:
                self.adapters.by_request[name] = sampling.adapter

    def _specials(self, rows: list[Row], starts: list[int]) -> list[Special]:
        specials = (
            Special(index, row, self._scorers[row.request_id], starts[index], starts[index + 1])
            for index, row in enumerate(rows if self._scorers else ())
            if row.request_id in self._scorers and row.role != "twin" and starts[index] < starts[index + 1]
        )
        return [each for each in specials if each.scored or each.reports or each.scorer.sampling.guidance]

    def _send(
        self, work: Pass, counts: Counts, padded: Counts | None, specials: list[Special], padding: PaddedQueries | None
    ) -> None:
        if padded:
            self.buffers.pad(counts, padded)
        page_lists = zip(("clears", "sources", "targets"), (work.clears, *zip(*work.copies)))
        arrays: dict[Any, np.ndarray] = {
            name: self.packer.kernel_pages(np.array(pages, np.int64)) for name, pages in page_lists if pages
        }
        own_arrays = [special.arrays() for special in specials]
        arrays |= {(nth, name): array for nth, own in enumerate(own_arrays) for name, array in own.items()}
        if padding:
            arrays |= vars(padding)
        sent = self.buffers.send(counts, arrays)
        if padding:
            self.kv.padding = padding, PaddedQueries(**{name: sent[name] for name in vars(padding)})
        for nth, (special, own) in enumerate(zip(specials, own_arrays)):
            special.tensors = {name: sent[nth, name] for name in own}
        if work.clears or work.copies:
            self.kv.prepare(sent.get("clears"), sent.get("sources"), sent.get("targets"))

    def _read(
        self, numbers: np.ndarray, rows: list[Row], counts: Counts, sizes: Counts,
        block_starts: list[int], starts: list[int], specials: list[Special],
    ) -> PassResult:  # fmt: skip
        def take(count: int) -> np.ndarray:
            nonlocal numbers
            taken, numbers = numbers[:count], numbers[count:]
            return taken

        if not counts.proposals:
            return PassResult([list(row.block) for row in rows], starts, take(0), take(0), free_tokens=self.free_tokens)
        fixed = take(sizes.block_tokens)[: counts.block_tokens]
        tokens = fixed.tolist()
        blocks = [tokens[low:high] for low, high in pairwise(block_starts)]
        proposed = take(sizes.proposals), take(sizes.proposals).view(np.float32)
        result = PassResult(blocks, starts, *proposed, free_tokens=self.free_tokens)
        for special in (each for each in specials if each.reports):
            count, size = special.high - special.low, special.reported_size
            ids, values = take(count * size).reshape(count, size), take(count * size).reshape(count, size)
            result.logprobs[special.index] = Logprobs(ids, values.view(np.float32), take(count))
        for row, block in zip(rows, blocks) if fixed.min() == codes.FAILED else ():
            if codes.FAILED in block and row.role != "draft":
                constrained = row.allowed is not None
                result.faults[row.request_id] = "NaN logits" + ", or the constraints allow no token" * constrained
        return result
