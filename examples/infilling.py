"""Give a model part of its reply, and let it fill the holes from the text on both sides.

    python examples/infilling.py [MODEL]

MODEL must be bidirectional, as LLaDA and Dream are. It defaults to a packaged toy.
"""

import argparse

from vllm import LLM, SamplingParams

from vllm_blockserve.toy import TOYS


def main(model: str) -> None:
    llm = LLM(model, enforce_eager=True)
    # Each mask token in the template is a hole for one token.
    mask = llm.get_tokenizer().decode([llm.model_config.hf_config.mask_token_id])
    template = f"Sure: 1 2 {mask} {mask} 5 6 {mask} 8."
    params = SamplingParams(temperature=0, max_tokens=64, extra_args={"template": template})

    (output,) = llm.chat([{"role": "user", "content": "Count up from 1 to 8."}], params)
    print(template)
    print(output.outputs[0].text)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", nargs="?", default=str(TOYS["llada"]))
    main(parser.parse_args().model)
