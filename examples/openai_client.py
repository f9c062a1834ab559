"""Call a server with the OpenAI client: a reply with BlockServe's options, then a streamed one.

Start the server with `make serve` or `vllm serve MODEL`, and then run:

    python examples/openai_client.py [--base-url URL] [--api-key KEY]
"""

import argparse

from openai import OpenAI


def main(base_url: str, api_key: str) -> None:
    client = OpenAI(base_url=base_url, api_key=api_key)
    model = client.models.list().data[0].id

    # BlockServe's options go in `vllm_xargs`.
    response = client.chat.completions.create(
        model=model,
        messages=[{"role": "user", "content": "What is the capital of Peru?"}],
        max_tokens=64,
        extra_body={"vllm_xargs": {"threshold": 0.8, "decode_order": True}},
    )
    choice = response.choices[0]
    print(choice.message.content)
    print("The forward pass that unmasked each token:", choice.decode_order)

    # A token is sent once all those before it are unmasked, so a chunk often holds several.
    stream = client.chat.completions.create(
        model=model,
        messages=[{"role": "user", "content": "Count up from 1 to 40."}],
        max_tokens=128,
        stream=True,
    )
    for chunk in stream:
        print(chunk.choices[0].delta.content or "", end="", flush=True)
    print()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--base-url", default="http://127.0.0.1:8000/v1")
    parser.add_argument("--api-key", default="EMPTY")
    args = parser.parse_args()
    main(args.base_url, args.api_key)
