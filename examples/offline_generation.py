"""Answer a batch of questions with vLLM's `LLM`.

    python examples/offline_generation.py [MODEL]

MODEL defaults to a packaged toy, which only counts, repeats words and knows some capitals.
"""

import argparse

from vllm import LLM, SamplingParams

from vllm_blockserve.toy import TOYS

QUESTIONS = [
    "What is the capital of Peru?",
    "Count up from 1 to 40.",
    "Repeat: apple moon tiger.",
]


def main(model: str) -> None:
    llm = LLM(model, enforce_eager=True)  # Eager mode starts faster. Leave it out for throughput.
    params = SamplingParams(
        temperature=0,
        max_tokens=128,
        # BlockServe's options go in `extra_args`. Each forward pass unmasks the tokens whose
        # confidence reaches `threshold`, so a lower one is faster and less accurate.
        extra_args={"block_length": 32, "threshold": 0.9},
    )
    chats = [[{"role": "user", "content": question}] for question in QUESTIONS]

    for question, output in zip(QUESTIONS, llm.chat(chats, params)):
        print(f"{question}\n  {output.outputs[0].text}")


if __name__ == "__main__":  # vLLM starts its engine in another process, which imports this file.
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", nargs="?", default=str(TOYS["llada"]))
    main(parser.parse_args().model)
