"""An output that only shows the open block is no token to vLLM's latency metrics."""

from prompts import greedy_params, random_prompt
from vllm.sampling_params import RequestOutputKind
from vllm.v1.metrics.stats import IterationStats, RequestStateStats


def test_only_outputs_with_tokens_are_timed(llada):
    llm_engine = llada.llm.llm_engine
    processor = llm_engine.output_processor
    params = greedy_params(
        32, {"rule": "quota", "watch": True}, output_kind=RequestOutputKind.DELTA
    )
    stats = IterationStats()
    llada.add("watched", random_prompt(9), params)
    (state,) = processor.request_states.values()
    state.stats = RequestStateStats()  # The shared engine collects none.

    num_with_tokens = 0
    for _ in range(32):
        outputs = llm_engine.engine_core.get_output()
        processed = processor.process_outputs(outputs.outputs, outputs.timestamp, stats)
        (output,) = processed.request_outputs
        num_with_tokens += bool(output.outputs[0].token_ids)
        assert len(stats.time_to_first_tokens_iter) == min(num_with_tokens, 1)

    assert output.finished
    assert num_with_tokens < 32
    assert len(stats.inter_token_latencies_iter) == num_with_tokens - 1
    assert stats.num_prompt_tokens == 9
