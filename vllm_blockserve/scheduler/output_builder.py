"""Collects what a step has to tell the frontend: tokens, their details, and errors."""

from typing import Any

import numpy as np
from vllm.logger import init_logger
from vllm.v1.engine import EngineCoreOutput, EngineCoreOutputs, FinishReason
from vllm.v1.outputs import LogprobsLists, ModelRunnerOutput
from vllm.v1.request import Request

from vllm_blockserve import compat
from vllm_blockserve.decoding.parsed_params import EXTRA_ARGS_KEY
from vllm_blockserve.decoding.state import DecodeState
from vllm_blockserve.decoding.token_details import TokenLogprobs

logger = init_logger("vllm.blockserve")


class RaggedLogprobs:
    """Takes the place of vLLM's `LogprobsLists`, in which all requests have the same width."""

    def __init__(self) -> None:
        self.by_request_index: dict[int, list[TokenLogprobs]] = {}

    def __len__(self) -> int:
        return len(self.by_request_index)

    def slice_request(self, request_index: int, num_tokens: int) -> LogprobsLists | None:
        if num_tokens == 0:
            return None
        token_ids, values, ranks = zip(*self.by_request_index[request_index][:num_tokens])
        return LogprobsLists(np.array(token_ids), np.array(values), np.array(ranks))


class OutputBuilder:
    """vLLM's scheduler gets the finalized tokens as if a model runner had sampled them.

    It then checks for stops and builds the `EngineCoreOutputs`, and this adds what those lack.
    """

    def __init__(self, vllm_requests: dict[str, Request]) -> None:
        self._vllm_requests = vllm_requests
        self.new_token_ids: dict[str, list[int]] = {}
        self._logprobs = RaggedLogprobs()
        # By the request itself, since vLLM forgets a finished request's id.
        self._errors: dict[Request, str] = {}
        self._extra_outputs: dict[Request, dict[str, Any]] = {}

    @property
    def failed_request_ids(self) -> list[str]:
        return [request.request_id for request in self._errors]

    def add_tokens(self, state: DecodeState, finalized: list[int]) -> None:
        request = self._vllm_requests[state.request_id]
        extra_outputs: dict[str, Any] = {}
        if state.token_details:
            details = state.token_details.pop(len(state.token_ids) - len(finalized), finalized)
            logprobs = [each.logprobs for each in details if each.logprobs]
            self._logprobs.by_request_index[len(self.new_token_ids)] = logprobs
            if state.options.decode_order:
                extra_outputs["decode_order"] = [each.step_number for each in details]
        if state.options.watch:
            extra_outputs["open_block"] = state.unfinalized_tokens()
        if extra_outputs:
            self._extra_outputs[request] = extra_outputs
        if finalized:
            self.new_token_ids[state.request_id] = finalized
            # vLLM subtracts a request's scheduled tokens from this, and is told that it had one.
            request.num_in_flight_tokens += 1

    def add_error(self, request_id: str, reason: str) -> None:
        logger.error("Request %s failed: %s", request_id, reason)
        self._errors[self._vllm_requests[request_id]] = reason

    def build_runner_output(self) -> ModelRunnerOutput:
        fields = compat.runner_output_fields(
            list(self.new_token_ids), list(self.new_token_ids.values())
        )
        return ModelRunnerOutput(**fields, logprobs=self._logprobs)

    def complete(self, outputs_by_client: dict[int, EngineCoreOutputs]) -> None:
        """Add the extra outputs and the errors to the outputs that vLLM has built."""
        if self._extra_outputs:
            self._attach_extra_outputs(outputs_by_client)
        for request, reason in self._errors.items():
            output = _append_empty_output(outputs_by_client, request)
            output.finish_reason = FinishReason.ERROR
            output.stop_reason = reason
            output.events = request.take_events()

    def _attach_extra_outputs(self, outputs_by_client: dict[int, EngineCoreOutputs]) -> None:
        built = {
            output.request_id: output
            for outputs in outputs_by_client.values()
            for output in outputs.outputs
        }
        for request, extra_outputs in self._extra_outputs.items():
            output = built.get(request.request_id)
            if output is None:
                output = _append_empty_output(outputs_by_client, request)
                # The frontend reads these from each output up to the first that has a token.
                output.prefill_stats = request.prefill_stats
            # This field is free, since KV connectors are rejected.
            output.kv_transfer_params = {EXTRA_ARGS_KEY: extra_outputs}


def _append_empty_output(
    outputs_by_client: dict[int, EngineCoreOutputs], request: Request
) -> EngineCoreOutput:
    output = EngineCoreOutput(request.request_id, [], trace_headers=request.trace_headers)
    outputs_by_client.setdefault(request.client_index, EngineCoreOutputs()).outputs.append(output)
    return output
