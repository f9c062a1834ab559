"""Loads the adapters of a pass, and tells vLLM's LoRA layers which one each token uses."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import msgspec
import numpy as np
from vllm.lora.request import LoRARequest
from vllm.v1.worker.lora_model_runner_mixin import LoRAModelRunnerMixin

from vllm_blockserve.decoding.protocol import SequenceInput

NO_LORA = 0
NO_FREE_SLOT = "pinned adapters leave no slot for this request's LoRA adapter; raise --max-loras"


class _Load(NamedTuple):
    """What the requests that share one call of `add_lora` have in common."""

    keeps_loaded_adapter: bool
    lora_id: int
    path: str


class LoRAState:
    def __init__(self, model_runner: LoRAModelRunnerMixin) -> None:
        self._model_runner = model_runner
        self._lora_requests: dict[str, LoRARequest] = {}  # By request id.

        # For the current pass.
        # By adapter id. An adapter that was unloaded and loaded again has two ids for one name.
        self.active_loras: dict[int, LoRARequest] = {}
        self.checksums: dict[int, int] = {}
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
            lora_requests=self.active_loras.values(),  # type: ignore[arg-type]
        )

    def _load(self, request_ids: set[str]) -> dict[str, str]:
        loads: dict[_Load, list[str]] = defaultdict(list)
        for request_id in self._lora_requests.keys() & request_ids:
            lora = self._lora_requests[request_id]
            loads[_Load(not lora.load_inplace, lora.lora_int_id, lora.lora_path)].append(request_id)

        errors: dict[str, str] = {}
        loaded = {}
        # Every rank takes the same order. Reloads go first, since one may lose the old adapter.
        for load, own_ids in sorted(loads.items()):
            lora = self._lora_requests[min(own_ids)]
            try:
                add_lora(self._model_runner, lora)
            except ValueError as error:
                errors |= dict.fromkeys(own_ids, str(error))
                continue
            if lora.load_inplace:  # Reload it once for a request, and not in every pass.
                lora = msgspec.structs.replace(lora, load_inplace=False)
                self._lora_requests |= dict.fromkeys(own_ids, lora)
            loaded[load.lora_id] = lora

        manager = self._model_runner.lora_manager._adapter_manager
        self.active_loras = {}
        self.checksums = {}
        for load, own_ids in loads.items():
            if load.lora_id not in loaded:
                continue
            if load.lora_id in manager.lora_index_to_id:
                self.active_loras[load.lora_id] = loaded[load.lora_id]
                self.checksums[load.lora_id] = manager.get_adapter(load.lora_id).checksum
            else:
                errors |= dict.fromkeys(own_ids, NO_FREE_SLOT)
        return errors

    def _lora_id(self, request_id: str) -> int:
        lora = self._lora_requests.get(request_id)
        if lora and lora.lora_int_id in self.active_loras:
            return lora.lora_int_id
        return NO_LORA


def add_lora(model_runner: LoRAModelRunnerMixin, lora: LoRARequest) -> bool:
    """Load an adapter if need be. If that fails, raise a ValueError and keep none of it."""
    model_runner._ensure_lora_enabled()
    manager = model_runner.lora_manager._adapter_manager
    previous = manager.get_adapter(lora.lora_int_id)
    try:
        return model_runner.add_lora(lora)
    except Exception as error:  # Whatever is wrong with its files.
        if manager.get_adapter(lora.lora_int_id) is not previous:
            manager.remove_adapter(lora.lora_int_id)  # A request would find it half written.
        reason = str(error) or repr(error)
        raise ValueError(f"the LoRA adapter {lora.lora_name!r} did not load: {reason}") from error
