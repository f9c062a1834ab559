"""vLLM's own scheduler and worker outputs, extended to carry BlockServe's batch."""

from dataclasses import dataclass, field

from vllm.v1.core.sched.output import SchedulerOutput
from vllm.v1.outputs import ModelRunnerOutput

from vllm_blockserve import compat
from vllm_blockserve.decoding.protocol import BatchInput, BatchOutput


@dataclass
class BlockSchedulerOutput(SchedulerOutput):
    batch_input: BatchInput = field(default_factory=BatchInput)


@dataclass
class BlockRunnerOutput(ModelRunnerOutput):
    """vLLM's own fields stay empty, since the scheduler decides which tokens are final."""

    batch_output: BatchOutput | None = None

    @classmethod
    def carrying(cls, batch_output: BatchOutput | None) -> "BlockRunnerOutput":
        return cls(**compat.runner_output_fields([], []), batch_output=batch_output)
