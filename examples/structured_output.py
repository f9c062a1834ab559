"""Constrain a reply to a regular expression or a JSON schema, with vLLM's own parameters.

    python examples/structured_output.py [MODEL]

MODEL defaults to a packaged toy. That has never seen JSON, so its answer in JSON is valid but
may be wrong.
"""

import argparse

from vllm import LLM, SamplingParams
from vllm.sampling_params import StructuredOutputsParams

from vllm_blockserve.toy import TOYS

SCHEMA = {
    "type": "object",
    "properties": {"capital": {"enum": ["Lima", "Paris", "Tokyo"]}},
    "required": ["capital"],
    "additionalProperties": False,
}


def main(model: str) -> None:
    llm = LLM(model, enforce_eager=True)
    chat = [{"role": "user", "content": "What is the capital of Peru?"}]

    for constraint in (
        StructuredOutputsParams(regex=r"It is [A-Z][a-z]+\."),
        StructuredOutputsParams(json=SCHEMA),
    ):
        params = SamplingParams(temperature=0, max_tokens=64, structured_outputs=constraint)
        (output,) = llm.chat(chat, params)
        print(output.outputs[0].text)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", nargs="?", default=str(TOYS["llada"]))
    main(parser.parse_args().model)
