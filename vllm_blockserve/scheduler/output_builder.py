"""What a pass has to tell the front end: settled tokens, what a request asked to know beside them, and failures."""

from typing import Any

from vllm.logger import init_logger
from vllm.v1.engine import EngineCoreOutput, EngineCoreOutputs, FinishReason
from vllm.v1.outputs import ModelRunnerOutput
from vllm.v1.request import Request

from vllm_blockserve import compat
from vllm_blockserve.decoding.diffusion import Canvas
from vllm_blockserve.decoding.parsed_params import EXTRA_ARGS_KEY
from vllm_blockserve.scheduler.stand_ins import SettledLogprobs

logger = init_logger("vllm.blockserve")


class News:
    def __init__(self, requests: dict[str, Request]) -> None:
        self._requests = requests
        self.tokens: dict[str, list[int]] = {}
        self.failures: dict[str, tuple[Request, str]] = {}
        self._logprobs = SettledLogprobs()
        self._extras: dict[str, tuple[Request, dict[str, Any]]] = {}

    def add(self, canvas: Canvas, settled: list[int]) -> None:
        request, options, extras = (
            self._requests[canvas.request_id],
            canvas.options,
            dict[str, Any](),
        )
        if canvas.notes:
            notes = canvas.notes.pop(len(canvas.tokens) - len(settled), settled)
            self._logprobs[len(self.tokens)] = [note.logprobs or () for note in notes]
            if options.decode_order:
                extras["decode_order"] = [note.pass_number for note in notes]
        if options.watch:
            unsent = (
                canvas.block[max(len(canvas.tokens) - canvas.start, 0) :]
                if canvas.start < canvas.end
                else []
            )
            extras["open_block"] = [
                None if token == canvas.model.mask_id else token for token in unsent
            ]
        if extras:
            self._extras[canvas.request_id] = request, extras
        if settled:
            self.tokens[canvas.request_id] = settled
            request.num_in_flight_tokens += 1  # vLLM takes it off again.

    def fail(self, request_id: str, reason: str) -> None:
        logger.error("Request %s failed: %s", request_id, reason)
        self.failures[request_id] = self._requests[request_id], reason

    def as_runner_output(self) -> Any:
        return ModelRunnerOutput(
            **compat.runner_output_fields(list(self.tokens), list(self.tokens.values())),
            logprobs=self._logprobs,
        )

    def add_to(self, outputs: dict[int, EngineCoreOutputs]) -> None:
        """Complete the outputs that vLLM has made of the tokens."""
        made = (
            {each.request_id: each for sent in outputs.values() for each in sent.outputs}
            if self._extras
            else {}
        )
        for request_id, (request, extras) in self._extras.items():
            if (output := made.get(request_id)) is None:
                output = self._append(outputs, request)
                output.prefill_stats = (
                    request.take_prefill_stats()
                )  # They are read from the first output.
            output.kv_transfer_params = {EXTRA_ARGS_KEY: extras}
        for request, reason in self.failures.values():
            output = self._append(outputs, request)
            output.finish_reason, output.stop_reason, output.events = (
                FinishReason.ERROR,
                reason,
                request.take_events(),
            )

    def _append(self, outputs: dict[int, EngineCoreOutputs], request: Request) -> EngineCoreOutput:
        output = EngineCoreOutput(request.request_id, [])
        outputs.setdefault(request.client_index, EngineCoreOutputs()).outputs.append(output)
        return output
