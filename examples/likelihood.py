"""Rank the answers to a multiple-choice question by their log-likelihood.

    python examples/likelihood.py [MODEL]

MODEL must be bidirectional, as LLaDA and Dream are. It defaults to a packaged toy.
"""

import argparse

from vllm import LLM, SamplingParams

from vllm_blockserve.toy import TOYS

QUESTION = "What is the capital of Peru?"
ANSWERS = ["It is Paris.", "It is Lima.", "It is Tokyo."]


def main(model: str) -> None:
    llm = LLM(model, enforce_eager=True)
    chat = [{"role": "user", "content": QUESTION}]

    # A diffusion model has no prompt logprobs. With `continuation`, the reply is the given tokens,
    # and their logprobs add up to an estimate from `samples` random ways of masking them.
    params = []
    for answer in ANSWERS:
        token_ids = llm.get_tokenizer().encode(answer, add_special_tokens=False)
        options = {"continuation": token_ids, "samples": 32}
        params.append(SamplingParams(max_tokens=len(token_ids), logprobs=0, extra_args=options))
    outputs = llm.chat([chat] * len(ANSWERS), params)

    scores = [output.outputs[0].cumulative_logprob for output in outputs]
    for score, answer in sorted(zip(scores, ANSWERS), reverse=True):
        print(f"{score:8.2f}  {answer}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", nargs="?", default=str(TOYS["llada"]))
    main(parser.parse_args().model)
