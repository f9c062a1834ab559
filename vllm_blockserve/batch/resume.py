"""Compares a job's output with its input, to find what is left to do."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from vllm_blockserve.batch.input_file import STAND_IN_ID_PREFIX, InputFile, InputLine
from vllm_blockserve.batch.output_file import OutputFile
from vllm_blockserve.batch.progress import Tally
from vllm_blockserve.batch.results import Result

MAX_UNKNOWN_FIELDS_NAMED = 8


@dataclass
class Plan:
    """A job that is ready to run, with a tally of the results that it has from earlier runs."""

    input_file: InputFile
    finished_ids: set[str]
    tally: Tally
    unknown_fields: list[str]

    def pending_lines(self) -> Iterator[InputLine]:
        return (line for line in self.input_file if line.custom_id not in self.finished_ids)


def plan_job(input_file: InputFile, output: OutputFile, model: str, retry_failed: bool) -> Plan:
    """Check that the output is this job's, and drop the results that must be made again.

    A reply is never dropped. An error is, if its line has been mended or removed since.
    """
    digest_by_id, unknown_fields = _survey(input_file)

    def should_drop(result: Result) -> bool:
        is_outdated = digest_by_id.get(result.custom_id) != result.digest
        return result.error_message is not None and (retry_failed or is_outdated)

    tally = Tally(num_requests=len(digest_by_id))
    finished_ids: set[str] = set()
    dropped_ids = []
    for _, result in output.read():
        if should_drop(result):
            dropped_ids.append(result.custom_id)
            continue
        if problem := _mismatch(result, digest_by_id, finished_ids, model):
            raise _other_job_error(output, problem)
        finished_ids.add(result.custom_id)
        tally.add(result)

    # A stand-in id, which a line with no custom_id gets, identifies no job.
    dropped_user_ids = [each for each in dropped_ids if not each.startswith(STAND_IN_ID_PREFIX)]
    if dropped_user_ids and not finished_ids and digest_by_id.keys().isdisjoint(dropped_user_ids):
        raise _other_job_error(output, "none of its custom_ids is in the input")

    if dropped_ids:
        output.drop_results(should_drop)
    else:
        output.drop_torn_line()
    return Plan(input_file, finished_ids, tally, unknown_fields)


def _survey(input_file: InputFile) -> tuple[dict[str, str], list[str]]:
    """Each line's digest by its custom_id, and some fields that the format doesn't define."""
    digest_by_id = {}
    unknown_fields: set[str] = set()
    first_problem = None
    for line in input_file:
        digest_by_id[line.custom_id] = line.digest
        if len(unknown_fields) < MAX_UNKNOWN_FIELDS_NAMED:
            unknown_fields |= line.unknown_fields
        if line.problem and not first_problem:
            first_problem = f"line {line.number}: {line.problem}"

    if all(custom_id.startswith(STAND_IN_ID_PREFIX) for custom_id in digest_by_id):
        raise ValueError(
            f"{input_file.path} holds no request in OpenAI's batch format "
            f"({first_problem or 'it is empty'})"
        )
    return digest_by_id, sorted(unknown_fields)[:MAX_UNKNOWN_FIELDS_NAMED]


def _mismatch(
    result: Result, digest_by_id: dict[str, str], finished_ids: set[str], model: str
) -> str | None:
    custom_id = f"custom_id {result.custom_id!r:.80}"
    if result.model != model and Path(result.model).resolve() != Path(model).resolve():
        return f"its results are from the model {result.model!r}"
    if result.custom_id not in digest_by_id:
        return f"it has a reply for {custom_id}, which the input lacks"
    if result.digest != digest_by_id[result.custom_id]:
        return f"its reply for {custom_id} is to a different request"
    if result.custom_id in finished_ids:
        return f"it has {custom_id} twice"
    return None


def _other_job_error(output: OutputFile, problem: str) -> ValueError:
    return ValueError(
        f"{output.path} is the output of another job: {problem}. It was left as it is; "
        "choose another output"
    )
