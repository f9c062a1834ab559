"""`blockserve eval`: lm-evaluation-harness's own command, with this engine as a model."""

import logging
import sys
from typing import Any

from lm_eval.api.instance import Instance
from lm_eval.api.model import TemplateLM
from lm_eval.api.registry import register_model
from vllm import SamplingParams, TokensPrompt
from vllm.outputs import CompletionOutput

from vllm_blockserve.cli import harness_args
from vllm_blockserve.decoding.options import NO_CACHE_OPTIONS
from vllm_blockserve.models import special_tokens
from vllm_blockserve.tools.engine import raise_if_failed, start_llm

# The command keeps vLLM's logger quiet, and the harness shows its own.
logger = logging.getLogger("lm_eval.blockserve")

HARNESS_MODEL_NAME = "blockserve"
DEFAULT_MAX_TOKENS = 256
LIKELIHOOD_OPTIONS = ("samples", "guidance")

# The harness's request for a likelihood: (the two texts, context ids, continuation ids).
LikelihoodRequest = tuple[tuple[str, str], list[int], list[int]]


def evaluate(lm_eval_args: list[str]) -> int:
    from lm_eval.__main__ import cli_evaluate

    sys.argv = ["lm_eval", *lm_eval_args]
    flags = {argument.partition("=")[0] for argument in lm_eval_args}
    if not flags & {"--model", "-M"}:
        sys.argv += ["--model", HARNESS_MODEL_NAME]
    cli_evaluate()
    return 0


@register_model(HARNESS_MODEL_NAME)
class BlockServeLM(TemplateLM):
    """The engine behind the harness's model interface.

    `--model_args` takes the arguments that are named in `__init__`, BlockServe's request options,
    and the arguments of vLLM's `LLM`.
    """

    backend = "causal"  # To the harness, this means only "not an encoder-decoder".

    def __init__(
        self,
        pretrained: str,
        greedy_check: bool = False,
        add_bos_token: bool | None = None,
        max_gen_toks: int = DEFAULT_MAX_TOKENS,
        seed: int = 0,
        **model_args: Any,
    ) -> None:
        super().__init__()
        self._options = harness_args.pop_request_options(model_args)
        self._greedy_check = greedy_check
        self._max_tokens = max_gen_toks
        self._seed = seed

        self.llm = start_llm(pretrained, {"seed": seed} | harness_args.engine_args(model_args))
        self._max_model_len = self.llm.model_config.max_model_len
        self.tokenizer = self.llm.get_tokenizer()
        self._hf_config = self.llm.model_config.hf_config
        self._bos_token_ids = self._find_bos_token_ids(add_bos_token)

    def _find_bos_token_ids(self, add_bos_token: bool | None) -> list[int]:
        """The tokens that start every prompt. If `add_bos_token` is None, the family decides."""
        if add_bos_token is False:
            return []
        token_id = self.tokenizer.get_vocab().get(self._hf_config.plain_prompt_start)
        if token_id is None and add_bos_token:
            token_id = self.tokenizer.bos_token_id
        return [] if token_id is None else [token_id]

    @property
    def eot_token_id(self) -> int:
        return special_tokens.find_end_token_ids(self._hf_config, self.tokenizer)[0]

    @property
    def tokenizer_name(self) -> str:
        return self.tokenizer.name_or_path.replace("/", "__")

    def apply_chat_template(
        self, chat_history: list[dict[str, str]], add_generation_prompt: bool = True
    ) -> str:
        self._bos_token_ids = []  # A chat template writes its own.
        return self.tokenizer.apply_chat_template(
            chat_history,
            tokenize=False,
            add_generation_prompt=add_generation_prompt,
            continue_final_message=not add_generation_prompt,
        )

    def tok_encode(
        self, string: str, add_special_tokens: bool | None = None, **_: Any
    ) -> list[int]:
        token_ids = self.tokenizer.encode(string, add_special_tokens=False)
        if add_special_tokens is False:
            return token_ids
        return self._bos_token_ids + token_ids

    def generate_until(self, requests: list[Instance], disable_tqdm: bool = False) -> list[str]:
        # `samples` is for likelihoods, and a request to generate would be rejected for it.
        options = {name: value for name, value in self._options.items() if name != "samples"}
        params = [
            harness_args.sampling_params(options | request.args[1], self._max_tokens)
            for request in requests
        ]
        contexts = [self.tok_encode(request.args[0]) for request in requests]
        prompts = self._fit_contexts(contexts, [self._num_reply_tokens(own) for own in params])
        self._fit_replies(prompts, params)
        return [completion.text for completion in self._generate(prompts, params, disable_tqdm)]

    def _num_reply_tokens(self, params: SamplingParams) -> int:
        """How much of max_model_len is kept for the reply, at the cost of a long context."""
        half = self._max_model_len // 2
        if params.max_tokens <= half:
            return params.max_tokens  # As in the harness's own models.
        # Such a limit was written for a model with a longer context. It would leave no question.
        return min(max(DEFAULT_MAX_TOKENS, params.min_tokens), half)

    def _fit_replies(self, prompts: list[TokensPrompt], params: list[SamplingParams]) -> None:
        """Lower each `max_tokens` to the room that its prompt leaves."""
        lowered = []
        for prompt, own_params in zip(prompts, params):
            room = self._max_model_len - len(prompt["prompt_token_ids"])
            if own_params.max_tokens > room:
                own_params.max_tokens = room
                lowered.append(room)
        if lowered:
            logger.warning(
                "max_gen_toks does not fit max_model_len (%d) in %d of %d requests, so it is "
                "lowered, to as few as %d tokens",
                self._max_model_len,
                len(lowered),
                len(prompts),
                min(lowered),
            )

    def loglikelihood_rolling(
        self, requests: list[Instance], disable_tqdm: bool = False
    ) -> list[float]:
        raise ValueError(
            "a diffusion model has no rolling likelihood, so it cannot run perplexity tasks"
        )

    def _loglikelihood_tokens(
        self, requests: list[LikelihoodRequest], disable_tqdm: bool = False, **_: Any
    ) -> list[tuple[float, bool]]:
        """Each continuation's log-likelihood, and whether greedy decoding would write it."""
        # The engine can't score an empty continuation, whose probability is 1.
        results = [(0.0, True)] * len(requests)
        indices = []
        contexts = []
        continuations = []
        for index, (_texts, context, continuation) in enumerate(requests):
            if continuation:
                indices.append(index)
                contexts.append(context)
                continuations.append(continuation)

        num_closing_tokens = len(self._closing_token_ids())
        reply_lens = [len(continuation) + num_closing_tokens for continuation in continuations]
        prompts = self._fit_contexts(contexts, reply_lens)
        params = [self._likelihood_params(continuation) for continuation in continuations]
        scored = self._generate(prompts, params, disable_tqdm)
        are_greedy = self._are_greedy(prompts, continuations, disable_tqdm)
        for index, completion, is_greedy in zip(indices, scored, are_greedy):
            results[index] = (completion.cumulative_logprob, is_greedy)
        return results

    def _closing_token_ids(self) -> list[int]:
        """The tokens that the family's authors put after a continuation when they score it."""
        return [self.eot_token_id] if self._hf_config.scores_with_end_of_text else []

    def _likelihood_params(self, continuation: list[int]) -> SamplingParams:
        options = {name: self._options[name] for name in self._options.keys() & LIKELIHOOD_OPTIONS}
        return SamplingParams(
            max_tokens=len(continuation),
            logprobs=0,
            seed=self._seed,
            extra_args=options | {"continuation": continuation},
        )

    def _are_greedy(
        self, prompts: list[TokensPrompt], continuations: list[list[int]], disable_tqdm: bool
    ) -> list[bool]:
        if not self._greedy_check:  # The authors' scripts leave it out too.
            return [False] * len(prompts)
        params = [self._greedy_params(len(continuation)) for continuation in continuations]
        completions = self._generate(prompts, params, disable_tqdm)
        return [
            list(completion.token_ids) == continuation
            for completion, continuation in zip(completions, continuations)
        ]

    def _greedy_params(self, num_tokens: int) -> SamplingParams:
        """Parameters that unmask one token in each forward pass, the most confident first."""
        template = [self._hf_config.mask_token_id] * num_tokens + self._closing_token_ids()
        options = NO_CACHE_OPTIONS | {
            "template": template,
            "block_length": len(template),
            "rule": "quota",
            "guidance": self._options.get("guidance"),
        }
        return SamplingParams(temperature=0, max_tokens=num_tokens, extra_args=options)

    def _fit_contexts(self, contexts: list[list[int]], reply_lens: list[int]) -> list[TokensPrompt]:
        """Drop the start of each context that is too long, as the harness's own models do."""
        prompts = []
        cuts = []
        for context, reply_len in zip(contexts, reply_lens):
            room = self._max_model_len - reply_len
            if room < 1:
                raise ValueError(
                    f"an answer of {reply_len} tokens leaves no room for its context in "
                    f"max_model_len ({self._max_model_len}); raise that in --model_args"
                )
            if len(context) > room:
                cuts.append(len(context) - room)
            prompts.append(TokensPrompt(prompt_token_ids=context[-room:]))
        if cuts:
            logger.warning(
                "%d of %d prompts do not fit max_model_len (%d) with their answers, and lose up "
                "to %d tokens at their start",
                len(cuts),
                len(prompts),
                self._max_model_len,
                max(cuts),
            )
        return prompts

    def _generate(
        self, prompts: list[TokensPrompt], params: list[SamplingParams], disable_tqdm: bool
    ) -> list[CompletionOutput]:
        outputs = self.llm.generate(prompts, params, use_tqdm=not disable_tqdm)
        completions = [output.outputs[0] for output in outputs]
        for completion in completions:
            raise_if_failed(completion)
        return completions
