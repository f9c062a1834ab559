"""The report of a sweep, in Markdown. The setting to paste is last, where a terminal shows it."""

from typing import Any

from vllm_blockserve.bench.labels import format_throughput
from vllm_blockserve.bench.tune.choice import Outcome, Ranking
from vllm_blockserve.bench.tune.paired_loss import CONFIDENCE
from vllm_blockserve.bench.tune.settings import as_request_field, as_server_flag
from vllm_blockserve.bench.tune.sweep import SweepResult
from vllm_blockserve.tools import markdown

MAX_TIES_NAMED = 3


def build_report(
    title: str,
    ranking: Ranking,
    result: SweepResult,
    notes: list[str],
    additional_config: dict[str, Any] | None,
) -> str:
    notes = [*notes, *_reply_notes(ranking), _timing_note(ranking)]
    paragraphs = [
        f"# Settings for {markdown.as_text(title)}",
        _introduction(ranking),
        markdown.table(_table_line(outcome, ranking) for outcome in ranking.outcomes),
        "\n".join(f"- {markdown.as_text(note)}" for note in notes),
        *_missing_settings(result),
        *_recommendation(ranking, additional_config),
    ]
    return "\n\n".join(paragraphs) + "\n"


def _introduction(ranking: Ranking) -> str:
    meanings = {
        "accuracy": "Accuracy is the share of replies that equal their answer.",
        "agreement": "Agreement is the share of replies that equal those of one token a pass.",
    }
    return (
        f"Prompts scored: {len(ranking.scorer.expected)}. {meanings[ranking.scorer.metric]}\n"
        "A loss is in percentage points against one token a pass. The intervals hold together "
        f"with {CONFIDENCE:.0%} confidence."
    )


def _table_line(outcome: Outcome, ranking: Ranking) -> dict[str, Any]:
    measurement = outcome.measurement
    return {
        "setting": outcome.setting.label,
        "speedup": f"{ranking.speedup(outcome):.2f}x",
        "prompts/s": format_throughput(measurement.prompts_per_second),
        "tokens/s": format_throughput(measurement.num_tokens / measurement.seconds, 0),
        "passes": measurement.num_passes,
        ranking.scorer.metric: f"{outcome.score:.1%}",
        "loss": _loss(outcome, ranking),
        f"within {_limit(ranking)}": outcome.verdict,
    }


def _loss(outcome: Outcome, ranking: Ranking) -> str:
    if outcome.loss is None:
        return "0"
    lower, upper = ranking.loss_interval(outcome)
    return f"{100 * outcome.loss.observed:.1f} ({100 * lower:.1f} to {100 * upper:.1f})"


def _limit(ranking: Ranking) -> str:
    points = f"{100 * ranking.max_loss:g}"
    return "1 point" if points == "1" else f"{points} points"


def _reply_notes(ranking: Ranking) -> list[str]:
    notes = []
    if num_truncated := ranking.baseline.measurement.num_truncated:
        notes.append(
            f"Replies of one token a pass that reached their max_tokens: {num_truncated}. "
            "They are scored as they were cut."
        )
    unstable = set().union(*(outcome.measurement.unstable for outcome in ranking.outcomes))
    if unstable:
        notes.append(
            f"Prompts whose reply changed between a setting's repeats: {len(unstable)}. Rounding "
            "and preemptions can do that. The first reply is scored."
        )
    return notes


def _timing_note(ranking: Ranking) -> str:
    if ranking.timing_noise is None:
        return "Each setting was timed once, so the timing noise is unknown."
    return f"A setting's time varied by about {ranking.timing_noise:.1%} between its repeats."


def _missing_settings(result: SweepResult) -> list[str]:
    paragraphs = [
        f"**Not scored: {setting.label}**, since {markdown.as_text(reason)}"
        for setting, reason in result.failures.items()
    ]
    if result.was_interrupted:
        paragraphs.append("**The sweep did not finish.** These are the runs that did.")
    return paragraphs


def _recommendation(ranking: Ranking, additional_config: dict[str, Any] | None) -> list[str]:
    shown = ranking.fastest_confirmed
    observed = ranking.fastest_observed
    paragraphs = [f"## The fastest setting that is shown to be within {_limit(ranking)}"]
    paragraphs += _describe(shown, ranking, additional_config)
    if not ranking.faster_but_unsure:
        return paragraphs

    paragraphs.append("## The sample is too small to tell whether a faster one is")
    if observed is shown:
        closest = max(ranking.faster_but_unsure, key=lambda outcome: outcome.score)
        paragraphs.append(
            f"On these prompts every faster setting loses more than {_limit(ranking)}, but that "
            f"may be chance. The closest is {closest.setting.label}, with a loss of "
            f"{_loss(closest, ranking)}. {_sample_size_advice(closest, ranking)}"
        )
        return paragraphs
    paragraphs.append(
        f"On these prompts the setting below is the fastest within {_limit(ranking)}, but that "
        f"may be chance. {_sample_size_advice(observed, ranking)}"
    )
    return paragraphs + _describe(observed, ranking, additional_config)


def _describe(
    outcome: Outcome, ranking: Ranking, additional_config: dict[str, Any] | None
) -> list[str]:
    summary = f"**{outcome.setting.label}**"
    if outcome.loss:
        summary += (
            f" is {ranking.speedup(outcome):.2f}x as fast as one token a pass, with a loss of "
            f"{_loss(outcome, ranking)}."
        )
    else:
        summary += ", the baseline itself."
    if ties := ranking.ties(outcome):
        names = [tie.setting.label for tie in ties[:MAX_TIES_NAMED]]
        if len(ties) > MAX_TIES_NAMED:
            names.append(f"{len(ties) - MAX_TIES_NAMED} more")
        summary += (
            f"\nWithin the timing noise of it, and losing no more: {'; '.join(names)}. "
            "More --repeats would narrow that."
        )
    # Each is one line of ASCII in an indented code block, which nothing in it can end.
    return [
        summary,
        "In a request:",
        f"    {as_request_field(outcome.setting)}",
        "As a flag of `vllm serve`:",
        f"    {as_server_flag(outcome.setting, additional_config)}",
    ]


def _sample_size_advice(outcome: Outcome, ranking: Ranking) -> str:
    assert outcome.loss
    num_prompts = outcome.loss.num_prompts_to_tell(ranking.max_loss)
    if num_prompts is None:
        return "Its loss is at the limit, where no number of prompts would tell; raise --max-loss."
    return (
        f"At the same rates, about {_round_up(num_prompts):,} scored prompts would tell, and "
        f"this sweep had {outcome.loss.num_prompts:,}."
    )


def _round_up(number: int) -> int:
    """To two significant digits."""
    unit = 10 ** max(len(str(number)) - 2, 0)
    return number + -number % unit
