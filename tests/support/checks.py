"""`blockserve check`'s comparison of an engine with the reference model."""

from vllm_blockserve.cli.check.logprobs import check_logprobs
from vllm_blockserve.cli.check.verdict import Status


def failed_checks(engine):
    """The description of each comparison that failed."""
    return [
        verdict.description
        for verdict in check_logprobs(engine.llm)
        if verdict.status is Status.FAILED
    ]
