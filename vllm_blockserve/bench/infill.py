"""The experiments on passages of real text with holes: `infill` and `transformers`."""

import argparse
import random
import re
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
import transformers
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence
from vllm import LLM, SamplingParams
from vllm.config import ModelConfig
from vllm.tokenizers import TokenizerLike

from vllm_blockserve.bench.experiments import Run
from vllm_blockserve.bench.workloads import Workload
from vllm_blockserve.decoding.options import REQUEST_OPTION_SPECS
from vllm_blockserve.decoding.protocol import SequenceInput
from vllm_blockserve.models import special_tokens
from vllm_blockserve.tools import machine
from vllm_blockserve.tools.engine import start_llm
from vllm_blockserve.tools.internals import get_scheduler, observe_batches

HOLE_SHARE = 0.25  # Of the words that are one token.
WHOLE_WORD = re.compile(r" [^\W\d_]+(?![^\W_])")


@dataclass(frozen=True)
class Passage:
    token_ids: list[int]
    holes: list[int]

    def masked(self, mask_id: int) -> list[int]:
        return [
            mask_id if index in self.holes else token for index, token in enumerate(self.token_ids)
        ]


def cut_holes(workload: Workload, tokenizer: TokenizerLike, seed: int) -> list[Passage]:
    rng = random.Random(seed)
    passages = []
    for number, request in enumerate(workload.requests, 1):
        if not isinstance(request.prompt, str):
            raise ValueError(
                f"request {number} of {workload.name} is a chat, and holes need plain text"
            )
        encoded = tokenizer(request.prompt, return_offsets_mapping=True)
        word_ends = {match.end() for match in WHOLE_WORD.finditer(request.prompt)}
        words = [
            index
            for index, (token, (_, end)) in enumerate(
                zip(encoded.input_ids, encoded.offset_mapping)
            )
            if index and end in word_ends and WHOLE_WORD.fullmatch(tokenizer.decode([token]))
        ]
        if not words:
            raise ValueError(f"request {number} of {workload.name} has no word that is one token")
        holes = rng.sample(words, max(round(HOLE_SHARE * len(words)), 1))
        passages.append(Passage(encoded.input_ids, sorted(holes)))
    return passages


class InfillRunner:
    def __init__(
        self, model_config: ModelConfig, workloads: dict[str, Workload], args: argparse.Namespace
    ) -> None:
        family = model_config.hf_config
        if reason := family.scheme.unsupported_options.get("template"):
            raise ValueError(f"{family.title} cannot fill holes: {reason}")
        self._model_config = model_config
        self._args = args
        self._mask_id = family.mask_token_id
        tokenizer = special_tokens.get_tokenizer(model_config)
        self._passages = {
            name: cut_holes(workload, tokenizer, args.seed) for name, workload in workloads.items()
        }
        self._engines: dict[str, LLM] = {}
        self._transformers_model: transformers.PreTrainedModel | None = None

    def measure_all(
        self, runs: Sequence[Run], on_start: Callable[[Run], None]
    ) -> Iterator[tuple[Run, dict]]:
        for run in runs:
            on_start(run)
            yield run, self._measure(run)

    def _measure(self, run: Run) -> dict[str, Any]:
        passages = self._passages[run.workload][: run.settings.get("requests")]
        dtype = run.settings.get("dtype", "float32")
        fill = (
            self._fill_with_transformers if run.system == "transformers" else self._fill_with_engine
        )
        fill(passages[:1], run.settings, dtype)  # Loads the model, and warms it up.
        start = time.perf_counter()
        filled, num_passes = fill(passages, run.settings, dtype)
        seconds = time.perf_counter() - start

        found = [
            tokens[hole] for passage, tokens in zip(passages, filled) for hole in passage.holes
        ]
        original = [passage.token_ids[hole] for passage in passages for hole in passage.holes]
        return {
            "dtype": dtype,
            "seconds": seconds,
            "tokens": len(found),
            "accuracy": sum(a == b for a, b in zip(found, original)) / len(found),
            "passages": len(passages),
            "request_passes": num_passes,
            "filled": found,
        }

    def _fill_with_engine(
        self, passages: list[Passage], settings: dict[str, Any], dtype: str
    ) -> tuple[list[list[int]], int]:
        """Return the filled passages, and the forward passes summed over requests."""
        llm = self._engine(dtype)
        scheduler = get_scheduler(llm)
        scheduler.use_policy(
            replace(scheduler.options, drafts=settings.get("drafts", 0)),
            scheduler.max_num_scheduled_tokens,
            min(settings.get("seats", len(passages)), scheduler.max_num_active_reqs),
        )
        prompts = []
        params = []
        for passage in passages:
            first, *template = passage.masked(self._mask_id)
            options = {"template": template, "block_length": len(template)}
            options |= {
                name: value for name, value in settings.items() if name in REQUEST_OPTION_SPECS
            }
            prompts.append({"prompt_token_ids": [first]})
            params.append(
                SamplingParams(temperature=0, max_tokens=len(template), extra_args=options)
            )

        rows: list[SequenceInput] = []
        with observe_batches(
            llm, lambda new_rows: rows.extend(row for row in new_rows if row.role == "main")
        ):
            outputs = llm.generate(prompts, params, use_tqdm=False)
        return [
            [*output.prompt_token_ids, *output.outputs[0].token_ids] for output in outputs
        ], len(rows)

    def _engine(self, dtype: str) -> LLM:
        if dtype not in self._engines:
            longest = max(
                len(passage.token_ids)
                for passages in self._passages.values()
                for passage in passages
            )
            engine_args = {
                "max_model_len": longest + 1,
                "enforce_eager": self._args.quick,
                "use_tqdm_on_load": False,
            }
            if machine.device().type != "cpu":
                engine_args["gpu_memory_utilization"] = (
                    0.3  # Two engines and transformers share the device.
                )
            engine_args |= self._args.engine_args | {"dtype": dtype}
            self._engines[dtype] = start_llm(self._model_config.model, engine_args)
        return self._engines[dtype]

    def _fill_with_transformers(
        self, passages: list[Passage], settings: dict[str, Any], dtype: str
    ) -> tuple[list[list[int]], int]:
        """A plain loop at its best: batches of like lengths, which a finished passage leaves."""
        if self._transformers_model is None:
            if self._model_config.hf_config.model_type != "modernbert":
                raise ValueError(
                    "the experiment `transformers` is for ModernBERT, which transformers runs itself"
                )
            model = transformers.AutoModelForMaskedLM.from_pretrained(
                self._model_config.model, dtype=dtype
            )
            self._transformers_model = model.to(machine.device())

        sequences = [
            torch.tensor(passage.masked(self._mask_id), device=machine.device())
            for passage in passages
        ]
        by_length = sorted(sequences, key=len)
        num_passes = 0
        for first in range(0, len(by_length), settings["batch"]):
            batch = by_length[first : first + settings["batch"]]
            while batch := [sequence for sequence in batch if self._mask_id in sequence]:
                unmask_most_confident(self._transformers_model, batch, self._mask_id)
                num_passes += len(batch)
        return [sequence.tolist() for sequence in sequences], num_passes


@torch.no_grad()
def unmask_most_confident(
    model: transformers.PreTrainedModel, sequences: list[Tensor], mask_id: int
) -> None:
    """One forward pass of transformers' ModernBERT, which unmasks one token of each sequence in place."""
    input_ids = pad_sequence(sequences, batch_first=True)
    attention_mask = pad_sequence(
        [torch.ones_like(sequence) for sequence in sequences], batch_first=True
    )
    hidden_states = model.model(
        input_ids=input_ids, attention_mask=attention_mask
    ).last_hidden_state
    is_masked = input_ids == mask_id
    probabilities = model.decoder(model.head(hidden_states[is_masked])).softmax(-1)
    probabilities[:, mask_id] = 0
    for sequence, own in zip(sequences, probabilities.split(is_masked.sum(1).tolist())):
        confidences, token_ids = own.max(-1)
        best = confidences.argmax()
        sequence[(sequence == mask_id).nonzero()[best]] = token_ids[best]
