"""Tells vLLM's LoRA layers which adapter each token of a pass uses."""

from collections.abc import Sequence

import msgspec
import numpy as np
from vllm.lora.request import LoRARequest
from vllm.v1.worker.lora_model_runner_mixin import LoRAModelRunnerMixin

from vllm_blockserve.decoding.protocol import SequenceInput

NO_LORA = 0


class LoRAState:
    def __init__(self, model_runner: LoRAModelRunnerMixin) -> None:
        self._model_runner = model_runner
        self._lora_requests: dict[str, LoRARequest] = {}  # By request id.

        # For the current pass.
        self.active_loras: set[LoRARequest] = set()
        self._token_lora_ids: tuple[int, ...] = ()
        self._proposal_lora_ids: list[int] = []

    def add_request(self, request_id: str, lora_request: LoRARequest) -> None:
        self._lora_requests[request_id] = lora_request

    def remove_request(self, request_id: str) -> None:
        self._lora_requests.pop(request_id, None)

    def activate(
        self, sequences: Sequence[SequenceInput], proposal_start_loc: list[int]
    ) -> dict[str, str]:
        """Load and map a pass's adapters. Return an error for each request whose adapter failed."""
        errors = self._load({seq.request_id for seq in sequences})
        lora_ids = [self._lora_id(seq.request_id) for seq in sequences]
        query_lens = [len(seq.input_ids) for seq in sequences]
        self._token_lora_ids = tuple(np.repeat(lora_ids, query_lens).tolist())
        self._proposal_lora_ids = np.repeat(lora_ids, np.diff(proposal_start_loc)).tolist()
        self.select_proposals(slice(0))
        return errors

    def select_proposals(self, proposals: slice) -> None:
        """Say which proposals the LM head computes next, since an adapter may change the head."""
        self._model_runner._set_active_loras(
            prompt_lora_mapping=tuple(self._proposal_lora_ids[proposals]) or (NO_LORA,),
            token_lora_mapping=self._token_lora_ids,
            lora_requests=self.active_loras,
        )

    def _load(self, request_ids: set[str]) -> dict[str, str]:
        errors = {}
        self.active_loras = set()
        for request_id in self._lora_requests.keys() & request_ids:
            lora = self._lora_requests[request_id]
            try:
                self._model_runner.add_lora(lora)
            except Exception as error:
                # Whatever is wrong with the adapter's files, the other requests go on.
                errors[request_id] = f"the LoRA adapter {lora.lora_name!r} did not load: {error}"
                self.remove_request(request_id)
                continue
            if lora.load_inplace:  # Reload it once for the request, and not in every pass.
                lora = msgspec.structs.replace(lora, load_inplace=False)
                self._lora_requests[request_id] = lora
            self.active_loras.add(lora)
        return errors

    def _lora_id(self, request_id: str) -> int:
        lora = self._lora_requests.get(request_id)
        return lora.lora_int_id if lora else NO_LORA
