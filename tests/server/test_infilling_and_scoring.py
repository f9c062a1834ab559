"""Templates, OpenAI's field `suffix`, and likelihood scoring, over HTTP."""

import pytest
from api_clients import TOKENIZER
from toys import reference_outputs


def llada_cases(name):
    return [case for case in reference_outputs(name) if case["model"] == "toy-llada"]


@pytest.mark.parametrize(
    ("prompt", "template"),
    [
        ("Sure: 1", " <|mdm_mask|> 3 <|mdm_mask|>."),
        ("Sure: 1 ", "<|mdm_mask|> 3 <|mdm_mask|>."),
    ],
)
def test_a_space_before_a_mask_is_not_a_token_of_its_own(server, prompt, template):
    response = server.post(prompt=prompt, vllm_xargs={"template": template}, return_token_ids=True)

    (choice,) = response.json()["choices"]
    assert choice["prompt_token_ids"] == TOKENIZER.encode("Sure: 1")
    assert len(choice["token_ids"]) == 4


def test_the_field_suffix_gives_the_authors_infilling(server):
    cases = [case for case in llada_cases("authors/infill") if "suffix_text" in case]
    assert cases

    for case in cases:
        options = {name: value for name, value in case["options"].items() if name != "template"}
        token_ids = server.generate(
            case["prompt"],
            suffix=case["suffix_text"],
            max_tokens=case["max_tokens"],
            ignore_eos=False,
            vllm_xargs=options,
        )
        assert token_ids == case["tokens"]


def test_a_continuations_logprobs_sum_to_its_log_likelihood(server):
    case = next(case for case in llada_cases("authors/likelihood") if not case["options"])

    response = server.post(
        prompt=case["context"], logprobs=0, vllm_xargs={"continuation": case["continuation"]}
    )

    logprobs = response.json()["choices"][0]["logprobs"]["token_logprobs"]
    assert sum(logprobs) == pytest.approx(case["exact"], abs=1e-3)
