"""`blockserve eval`: lm-evaluation-harness's own command, with this engine as a model."""

import sys
from typing import Any

from lm_eval.api.instance import Instance
from lm_eval.api.model import TemplateLM
from lm_eval.api.registry import register_model
from vllm import SamplingParams, TokensPrompt
from vllm.outputs import CompletionOutput

from vllm_blockserve.decoding.options import NO_CACHE_OPTIONS, REQUEST_OPTION_SPECS
from vllm_blockserve.models import special_tokens
from vllm_blockserve.tools.engine import raise_if_failed, start_llm

HARNESS_MODEL_NAME = "blockserve"
DEFAULT_MAX_TOKENS = 256
LIKELIHOOD_OPTIONS = ("samples", "guidance")
# The harness passes these to every model, but vLLM decides them itself.
IGNORED_MODEL_ARGS = ("batch_size", "max_batch_size", "device")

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
        for name in IGNORED_MODEL_ARGS:
            model_args.pop(name, None)
        self._options = _pop_request_options(model_args)
        self._greedy_check = greedy_check
        self._max_tokens = max_gen_toks
        self._seed = seed

        self.llm = start_llm(pretrained, {"seed": seed} | model_args)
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
        prompts = []
        params = []
        for request in requests:
            context, generation_kwargs = request.args
            own_params = self._generation_params(generation_kwargs)
            prompts.append(self._truncated_prompt(self.tok_encode(context), own_params.max_tokens))
            params.append(own_params)
        return [completion.text for completion in self._generate(prompts, params, disable_tqdm)]

    def _generation_params(self, generation_kwargs: dict[str, Any]) -> SamplingParams:
        """Translate a task's `generation_kwargs`, which override the options in `--model_args`."""
        # `samples` is for likelihoods, and a request to generate would be rejected for it.
        kwargs = {name: value for name, value in self._options.items() if name != "samples"}
        kwargs |= generation_kwargs
        options = _pop_request_options(kwargs)
        stop = kwargs.pop("until", None)
        max_tokens = (
            kwargs.pop("max_gen_toks", None)
            or kwargs.pop("max_new_tokens", None)
            or self._max_tokens
        )
        if kwargs.pop("do_sample", None) is False:
            kwargs["temperature"] = 0
        kwargs.setdefault("temperature", 0)
        kwargs.setdefault("max_tokens", max_tokens)
        return SamplingParams(**kwargs, stop=stop, extra_args=options)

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
        prompts = []
        continuations = []
        for index, (_texts, context, continuation) in enumerate(requests):
            if continuation:
                num_reserved_tokens = len(continuation) + len(self._closing_token_ids())
                indices.append(index)
                prompts.append(self._truncated_prompt(context, num_reserved_tokens))
                continuations.append(continuation)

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

    def _truncated_prompt(self, token_ids: list[int], num_reserved_tokens: int) -> TokensPrompt:
        """Drop the start of a context that is too long, as the harness's own models do."""
        max_prompt_len = max(self.llm.model_config.max_model_len - num_reserved_tokens, 1)
        return TokensPrompt(prompt_token_ids=token_ids[-max_prompt_len:])

    def _generate(
        self, prompts: list[TokensPrompt], params: list[SamplingParams], disable_tqdm: bool
    ) -> list[CompletionOutput]:
        outputs = self.llm.generate(prompts, params, use_tqdm=not disable_tqdm)
        completions = [output.outputs[0] for output in outputs]
        for completion in completions:
            raise_if_failed(completion)
        return completions


def _pop_request_options(kwargs: dict[str, Any]) -> dict[str, Any]:
    """Remove BlockServe's request options from `kwargs`, and return them."""
    return {name: kwargs.pop(name) for name in kwargs.keys() & REQUEST_OPTION_SPECS.keys()}
