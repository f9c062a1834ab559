"""The experiments `infill` and `transformers`, which fill holes in passages of real text.

A *hole* is a token of a passage that has been replaced by a mask. The engine gets the passage as
the request option `template`.
"""

import argparse
import random
import re
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence
from transformers import AutoModelForMaskedLM, PreTrainedModel
from vllm import LLM, SamplingParams
from vllm.config import ModelConfig
from vllm.tokenizers import TokenizerLike

from vllm_blockserve.bench.experiments import Run, Settings
from vllm_blockserve.bench.results import RunRecord
from vllm_blockserve.bench.workloads import Workload
from vllm_blockserve.decoding.options import REQUEST_OPTION_SPECS
from vllm_blockserve.decoding.protocol import SequenceInput
from vllm_blockserve.models import special_tokens
from vllm_blockserve.reference.transformers_model import get_hub_args
from vllm_blockserve.tools import machine
from vllm_blockserve.tools.engine import read_load_config, start_llm
from vllm_blockserve.tools.internals import get_scheduler, observe_batches

HOLE_SHARE = 0.25  # Of the words that are a single token.
WHOLE_WORD = re.compile(r" [^\W\d_]+(?![^\W_])")  # A space and letters, with no digit after them.


@dataclass(frozen=True)
class Passage:
    token_ids: list[int]  # Of the original text.
    hole_positions: list[int]

    def masked(self, mask_id: int) -> list[int]:
        token_ids = list(self.token_ids)
        for position in self.hole_positions:
            token_ids[position] = mask_id
        return token_ids


class FillResult(NamedTuple):
    sequences: list[list[int]]  # Each passage's token ids, with its holes filled.
    num_request_passes: int  # Forward passes, summed over the passages.


def cut_holes(workload: Workload, tokenizer: TokenizerLike, seed: int) -> list[Passage]:
    """Choose random holes in each prompt, among its words that are a single token."""
    rng = random.Random(seed)
    passages = []
    for number, request in enumerate(workload.requests, 1):
        name = f"request {number} of {workload.name}"
        if not isinstance(request.prompt, str):
            raise ValueError(f"{name} is a chat, and holes need plain text")
        encoding = tokenizer(request.prompt, return_offsets_mapping=True)
        word_ends = {match.end() for match in WHOLE_WORD.finditer(request.prompt)}

        # The first token is never a hole, since the engine needs it as the prompt.
        candidates = []
        for position in range(1, len(encoding.input_ids)):
            _, end = encoding.offset_mapping[position]
            token_text = tokenizer.decode([encoding.input_ids[position]])
            if end in word_ends and WHOLE_WORD.fullmatch(token_text):
                candidates.append(position)
        if not candidates:
            raise ValueError(f"{name} has no word that is a single token; use a longer passage")

        num_holes = max(round(HOLE_SHARE * len(candidates)), 1)
        hole_positions = sorted(rng.sample(candidates, num_holes))
        passages.append(Passage(token_ids=encoding.input_ids, hole_positions=hole_positions))
    return passages


class InfillRunner:
    """Measures runs on one model. Every run gets the same holes."""

    def __init__(
        self, model_config: ModelConfig, workloads: dict[str, Workload], args: argparse.Namespace
    ) -> None:
        family = model_config.hf_config
        if reason := family.scheme.unsupported_options.get("template"):
            raise ValueError(f"{family.title} cannot fill holes: {reason}")
        self.model_config = model_config
        self.args = args
        self.mask_id = family.mask_token_id
        tokenizer = special_tokens.get_tokenizer(model_config)
        self.passages = {
            name: cut_holes(workload, tokenizer, args.seed) for name, workload in workloads.items()
        }
        self._llm_by_dtype: dict[str, LLM] = {}

    def measure_all(
        self, runs: Sequence[Run], on_start: Callable[[Run], None]
    ) -> Iterator[tuple[Run, RunRecord]]:
        for run in runs:
            on_start(run)
            yield run, self._measure(run)

    def _measure(self, run: Run) -> RunRecord:
        passages = self.passages[run.workload][: run.settings.get("requests")]
        self._fill(run, passages[:1])  # Loads the model, and warms it up.
        start_time = time.perf_counter()
        result = self._fill(run, passages)
        seconds = time.perf_counter() - start_time

        filled_token_ids = []
        num_correct = 0
        for passage, sequence in zip(passages, result.sequences):
            for position in passage.hole_positions:
                filled_token_ids.append(sequence[position])
                if sequence[position] == passage.token_ids[position]:
                    num_correct += 1
        return RunRecord(
            dtype=run.settings.get("dtype", self.args.dtype),
            seconds=seconds,
            tokens=len(filled_token_ids),
            accuracy=num_correct / len(filled_token_ids),
            passages=len(passages),
            request_passes=result.num_request_passes,
            filled=filled_token_ids,
        )

    def _fill(self, run: Run, passages: list[Passage]) -> FillResult:
        if run.system == "transformers":
            return self._fill_with_transformers(passages, batch_size=run.settings["batch"])
        return self._fill_with_engine(passages, run.settings)

    def _fill_with_engine(self, passages: list[Passage], settings: Settings) -> FillResult:
        llm = self._get_llm(settings.get("dtype", self.args.dtype))
        scheduler = get_scheduler(llm)
        scheduler.use_policy(
            replace(scheduler.options, drafts=settings.get("drafts", 0)),
            token_budget=scheduler.max_num_scheduled_tokens,
            max_num_seqs=min(settings.get("seats", len(passages)), scheduler.max_num_active_reqs),
        )

        run_options = {
            name: value for name, value in settings.items() if name in REQUEST_OPTION_SPECS
        }
        prompts = []
        params = []
        for passage in passages:
            first_token_id, *template = passage.masked(self.mask_id)
            # Unless the run sets a block length, the whole passage is one block.
            options = {"template": template, "block_length": len(template)} | run_options
            prompts.append({"prompt_token_ids": [first_token_id]})
            params.append(
                SamplingParams(temperature=0, max_tokens=len(template), extra_args=options)
            )

        num_request_passes = 0

        def count_requests(sequences: list[SequenceInput]) -> None:
            nonlocal num_request_passes
            num_request_passes += sum(sequence.role == "main" for sequence in sequences)

        with observe_batches(llm, count_requests):
            outputs = llm.generate(prompts, params, use_tqdm=False)
        filled = [[*output.prompt_token_ids, *output.outputs[0].token_ids] for output in outputs]
        return FillResult(sequences=filled, num_request_passes=num_request_passes)

    def _get_llm(self, dtype: str) -> LLM:
        if dtype in self._llm_by_dtype:
            return self._llm_by_dtype[dtype]
        max_passage_len = max(
            len(passage.token_ids) for passages in self.passages.values() for passage in passages
        )
        engine_args = {
            "max_model_len": max_passage_len + 1,
            "enforce_eager": self.args.quick,
            "use_tqdm_on_load": False,
        }
        if machine.device().type != "cpu":
            # Two engines and transformers share the device.
            engine_args["gpu_memory_utilization"] = 0.3
        engine_args |= self.args.engine_args
        engine_args["dtype"] = dtype
        self._llm_by_dtype[dtype] = start_llm(self.model_config.model, engine_args)
        return self._llm_by_dtype[dtype]

    def _fill_with_transformers(self, passages: list[Passage], batch_size: int) -> FillResult:
        """The baseline batches passages of similar length, and a finished one leaves its batch."""
        sequences = [
            torch.tensor(passage.masked(self.mask_id), device=machine.device())
            for passage in passages
        ]
        by_length = sorted(sequences, key=len)
        num_request_passes = 0
        for start in range(0, len(by_length), batch_size):
            batch = by_length[start : start + batch_size]
            while batch:
                unmask_most_confident(self._transformers_model, batch, self.mask_id)
                num_request_passes += len(batch)
                batch = [sequence for sequence in batch if self.mask_id in sequence]
        filled = [sequence.tolist() for sequence in sequences]
        return FillResult(sequences=filled, num_request_passes=num_request_passes)

    @cached_property
    def _transformers_model(self) -> PreTrainedModel:
        family = self.model_config.hf_config
        if family.model_type != "modernbert":
            raise ValueError(
                f"the experiment `transformers` needs a ModernBERT, and this is {family.title}; "
                "use the experiment `infill`"
            )
        name = self.model_config.model
        hub_args = get_hub_args(self.model_config, read_load_config(name, self.args.engine_args))
        model = AutoModelForMaskedLM.from_pretrained(name, dtype=self.args.dtype, **hub_args)
        return model.to(machine.device())


@torch.no_grad()
def unmask_most_confident(model: PreTrainedModel, sequences: list[Tensor], mask_id: int) -> None:
    """Run transformers' ModernBERT once, and unmask one token of each sequence in place."""
    input_ids = pad_sequence(sequences, batch_first=True)
    attention_mask = pad_sequence(list(map(torch.ones_like, sequences)), batch_first=True)
    output = model.model(input_ids=input_ids, attention_mask=attention_mask)

    # Like the engine, this computes logits only at the masks.
    is_masked = input_ids == mask_id
    logits = model.decoder(model.head(output.last_hidden_state[is_masked]))
    probs = logits.softmax(-1)
    probs[:, mask_id] = 0

    num_masks = is_masked.sum(1).tolist()
    for sequence, sequence_probs in zip(sequences, probs.split(num_masks)):
        confidences, token_ids = sequence_probs.max(-1)
        most_confident = confidences.argmax()
        mask_positions = (sequence == mask_id).nonzero()
        sequence[mask_positions[most_confident]] = token_ids[most_confident]
