"""Which weights each LoRA adapter has, so that KV from its earlier weights is not used.

vLLM's prefix cache knows an adapter by its name and path. But the worker reads the files again
under `load_inplace`, or after it has removed or evicted the adapter, and they may have changed.
Only the worker knows that, so it reports a checksum of each adapter with each pass.
"""

from collections import Counter
from collections.abc import Mapping

from vllm.lora.request import LoRARequest


class LoRAVersions:
    def __init__(self) -> None:
        self._checksums: dict[int, int] = {}  # By adapter id, as is the next.
        self._versions: Counter[int] = Counter()
        self._first_ids: dict[tuple[str, str], int] = {}  # By name and path.

    def update(self, checksums: Mapping[int, int]) -> None:
        for lora_id, checksum in checksums.items():
            if self._checksums.get(lora_id, checksum) != checksum:
                self._versions[lora_id] += 1
            self._checksums[lora_id] = checksum

    def cache_salt(self, lora: LoRARequest | None) -> str:
        """What tells the adapter's weights from others that had its name and path, if any did."""
        if lora is None:
            return ""
        lora_id = lora.lora_int_id
        first_id = self._first_ids.setdefault((lora.lora_name, lora.lora_path), lora_id)
        version = self._versions[lora_id]
        if lora_id == first_id and version == 0:
            return ""
        return f"LoRA {lora_id}, version {version};"
