"""`blockserve eval`: lm-evaluation-harness's own command, with our engine as its model `blockserve`."""

import sys
from typing import Any

from lm_eval.api.model import TemplateLM
from lm_eval.api.registry import register_model
from vllm import SamplingParams

from vllm_blockserve.decoding.options import NO_CACHE_OPTIONS, REQUEST_OPTION_SPECS
from vllm_blockserve.models import special_tokens
from vllm_blockserve.tools.engine import start_llm

NAME = "blockserve"
DEFAULT_MAX_TOKENS = 256
SCORING_OPTIONS = ("samples", "guidance")


def evaluate(arguments: list[str]) -> int:
    from lm_eval.__main__ import cli_evaluate

    named = any(argument.partition("=")[0] in ("--model", "-M") for argument in arguments)
    sys.argv = ["lm_eval", *arguments, *([] if named else ["--model", NAME])]
    cli_evaluate()
    return 0


@register_model(NAME)
class BlockServeLM(TemplateLM):
    """Its arguments are those named here, the decoding options, and those of vLLM's LLM(...)."""

    backend = "causal"

    def __init__(
        self,
        pretrained: str,
        greedy_check: bool = False,
        add_bos_token: bool | None = None,
        max_gen_toks: int = DEFAULT_MAX_TOKENS,
        seed: int = 0,
        **arguments: Any,
    ) -> None:
        super().__init__()
        for name in (
            "batch_size",
            "max_batch_size",
            "device",
        ):  # The harness always sends these; vLLM decides them.
            arguments.pop(name, None)
        self._options = {
            name: arguments.pop(name) for name in arguments.keys() & REQUEST_OPTION_SPECS.keys()
        }
        self.llm = start_llm(pretrained, {"seed": seed} | arguments)
        self.tokenizer, self._config = self.llm.get_tokenizer(), self.llm.model_config.hf_config
        self._greedy_check, self._max_tokens, self._seed = greedy_check, max_gen_toks, seed
        start = self.tokenizer.get_vocab().get(self._config.plain_prompt_start)
        start = self.tokenizer.bos_token_id if start is None and add_bos_token else start
        self._start = [] if start is None or add_bos_token is False else [start]

    @property
    def eot_token_id(self) -> int:
        return special_tokens.find_end_token_ids(self._config, self.tokenizer)[0]

    @property
    def tokenizer_name(self) -> str:
        return self.tokenizer.name_or_path.replace("/", "__")

    def apply_chat_template(
        self, chat_history: list[dict[str, str]], add_generation_prompt: bool = True
    ) -> str:
        self._start = []  # The template has its own.
        return self.tokenizer.apply_chat_template(
            chat_history,
            tokenize=False,
            add_generation_prompt=add_generation_prompt,
            continue_final_message=not add_generation_prompt,
        )

    def tok_encode(
        self, string: str, add_special_tokens: bool | None = None, **_: Any
    ) -> list[int]:
        return self._start * (add_special_tokens is not False) + self.tokenizer.encode(
            string, add_special_tokens=False
        )

    def generate_until(self, requests: list, disable_tqdm: bool = False) -> list[str]:
        prompts, params = [], []
        for context, given in (request.args for request in requests):
            settings = {
                name: value for name, value in self._options.items() if name != "samples"
            } | given
            options = {
                name: settings.pop(name) for name in settings.keys() & REQUEST_OPTION_SPECS.keys()
            }
            limit = (
                settings.pop("max_gen_toks", None)
                or settings.pop("max_new_tokens", None)
                or self._max_tokens
            )
            if settings.pop("do_sample", None) is False:
                settings["temperature"] = 0
            stop = settings.pop("until", None)
            settings = {"temperature": 0, "max_tokens": limit} | settings
            params.append(SamplingParams(**settings, stop=stop, extra_args=options))
            prompts.append(self._prompt(self.tok_encode(context), params[-1].max_tokens))
        return [reply.text for reply in self._replies(prompts, params, disable_tqdm)]

    def loglikelihood_rolling(self, requests: list, disable_tqdm: bool = False) -> list[float]:
        raise ValueError(
            "a diffusion model has no rolling likelihood, so it cannot run perplexity tasks"
        )

    def _loglikelihood_tokens(
        self, requests: list, disable_tqdm: bool = False, **_: Any
    ) -> list[tuple[float, bool]]:
        scored = [(context, answer) for _, context, answer in requests if answer]
        closing = [self.eot_token_id] * self._config.scores_with_end_of_text
        prompts = [self._prompt(context, len(answer + closing)) for context, answer in scored]
        options = {name: self._options[name] for name in self._options.keys() & SCORING_OPTIONS}
        params = [
            SamplingParams(
                max_tokens=len(answer),
                logprobs=0,
                seed=self._seed,
                extra_args=options | {"continuation": answer},
            )
            for _, answer in scored
        ]
        scores = [
            reply.cumulative_logprob for reply in self._replies(prompts, params, disable_tqdm)
        ]
        flags = [False] * len(scored)
        if self._greedy_check:
            params = [self._greedy(len(answer), closing) for _, answer in scored]
            replies = self._replies(prompts, params, disable_tqdm)
            flags = [list(reply.token_ids) == answer for reply, (_, answer) in zip(replies, scored)]
        results = zip(scores, flags)
        return [next(results) if answer else (0.0, True) for *_, answer in requests]

    def _greedy(self, length: int, closing: list[int]) -> SamplingParams:
        """One token in each pass, the most confident first."""
        template = [self._config.mask_token_id] * length + closing
        options = NO_CACHE_OPTIONS | {
            "template": template,
            "block_length": len(template),
            "rule": "quota",
        }
        return SamplingParams(
            temperature=0,
            max_tokens=length,
            extra_args=options | {"guidance": self._options.get("guidance")},
        )

    def _prompt(self, tokens: list[int], answer_length: int) -> dict[str, list[int]]:
        """As with the harness's own models, a long context loses its start."""
        return {
            "prompt_token_ids": tokens[
                -max(self.llm.model_config.max_model_len - answer_length, 1) :
            ]
        }

    def _replies(self, prompts: list, params: list[SamplingParams], quiet: bool) -> list[Any]:
        replies = [
            output.outputs[0] for output in self.llm.generate(prompts, params, use_tqdm=not quiet)
        ]
        for reply in (reply for reply in replies if reply.finish_reason == "error"):
            raise ValueError(f"a request failed: {reply.stop_reason}")
        return replies
