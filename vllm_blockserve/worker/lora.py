"""Tell vLLM's LoRA layers which adapter each token of a pass has."""

from collections.abc import Sequence
from typing import Any

import msgspec
import numpy as np

from vllm_blockserve.decoding.protocol import SequenceInput


class Adapters:
    def __init__(self, runner: Any) -> None:
        self._runner = runner
        self.by_request: dict[str, Any] = {}
        self.active: set[Any] = set()
        self._by_token: tuple[int, ...] = ()
        self._by_proposal: list[int] = []

    def activate(self, rows: Sequence[SequenceInput], proposal_starts: list[int]) -> dict[str, str]:
        """Gives the requests whose adapters did not load, with the reasons."""
        faults, self.active = {}, set()
        for name in self.by_request.keys() & {row.request_id for row in rows}:
            adapter = self.by_request[name]
            try:
                self._runner.add_lora(adapter)
            except (
                Exception
            ) as error:  # Whatever is wrong with its files, the other requests go on.
                faults[name] = f"the adapter {adapter.lora_name!r} did not load: {error}"
                del self.by_request[name]
                continue
            if adapter.load_inplace:  # Once for the request, and not for each pass.
                adapter = self.by_request[name] = msgspec.structs.replace(
                    adapter, load_inplace=False
                )
            self.active.add(adapter)
        ids = [getattr(self.by_request.get(row.request_id), "lora_int_id", 0) for row in rows]
        self._by_token = tuple(np.repeat(ids, [len(row.input_ids) for row in rows]).tolist())
        self._by_proposal = np.repeat(ids, np.diff(proposal_starts)).tolist()
        self.for_logits(slice(0))
        return faults

    def for_logits(self, proposals: slice) -> None:
        self._runner._set_active_loras(
            tuple(self._by_proposal[proposals]) or (0,), self._by_token, self.active
        )
