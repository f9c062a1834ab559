"""What `blockserve tune` sweeps, and what it makes of given replies and times."""

import json
import re
import shlex
from statistics import median

import pytest

from vllm_blockserve.bench.tune import plot
from vllm_blockserve.bench.tune.choice import Verdict, rank
from vllm_blockserve.bench.tune.report import build_report
from vllm_blockserve.bench.tune.scoring import choose_scorer
from vllm_blockserve.bench.tune.settings import as_request_field, as_server_flag, plan_sweep
from vllm_blockserve.bench.tune.sweep import Measurement, SweepResult, run_order
from vllm_blockserve.bench.workloads import Request
from vllm_blockserve.decoding.model_spec import ModelSpec
from vllm_blockserve.decoding.options import (
    DEFAULT_OPTIONS,
    RequestOptions,
    ignored_defaults,
    parse_request_options,
    parse_server_options,
)
from vllm_blockserve.decoding.schemes import BlockCausal

SPEC = ModelSpec(mask_id=5, max_model_len=512, title="LLaDA")


def swept_values(plan, name):
    return sorted({setting.options[name] for setting in plan.candidates})


# The plan


def test_the_default_values_surround_the_engines_defaults():
    config = {"blockserve": {"threshold": 0.8, "refresh_interval": 2}}

    plan = plan_sweep(SPEC, RequestOptions(block_length=4), config)

    assert swept_values(plan, "threshold") == [0.5, 0.7, 0.8, 0.9, 0.95]
    assert swept_values(plan, "block_length") == [2, 4, 8]
    assert swept_values(plan, "refresh_interval") == [1, 2, 4]
    assert len(plan.candidates) == 45
    assert plan.baseline.options == {"rule": "quota", "block_length": 4, "refresh_interval": 1}


@pytest.mark.parametrize(
    ("spec", "defaults", "reason"),
    [
        (ModelSpec(5, 512, scheme=BlockCausal()), DEFAULT_OPTIONS, "its KV is exact"),
        (SPEC, RequestOptions(cache="none"), "cache=none"),
    ],
)
def test_an_option_that_does_not_apply_is_left_out_with_the_reason(spec, defaults, reason):
    plan = plan_sweep(spec, defaults, None, [0.9], [32], refresh_intervals=[2, 8])

    assert [each.options for each in plan.candidates] == [{"threshold": 0.9, "block_length": 32}]
    (note,) = plan.notes
    assert "refresh_interval is not swept" in note
    assert reason in note


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"thresholds": [90]}, "threshold=90 is not valid"),
        ({"thresholds": [float("nan")]}, "threshold=nan is not valid"),
        ({"block_lengths": [513]}, "above max_model_len"),
        ({"block_lengths": range(1, 40)}, "312 settings, and the limit is 256"),
    ],
)
def test_bad_values_are_rejected_in_the_plan(values, message):
    with pytest.raises(ValueError, match=message):
        plan_sweep(SPEC, DEFAULT_OPTIONS, **values)


@pytest.mark.parametrize(
    "given",
    [
        {},
        {"Suffix": "full", "Threshold": 0.6, "policy": "cycle", "samples": 4},
        {"rule": "quota", "steps": 24},
        {"rule": "dream", "confidence_top_p": 0.9},
    ],
)
def test_both_pasted_forms_give_the_options_that_were_measured(given):
    config = {"blockserve": given, "another_plugin": "it's $(ours)"}
    engine = parse_server_options(config)

    def decoding(options):
        names = ["rule", "block_length", "refresh_interval", "suffix"]
        if options.rule == "threshold":
            return options.threshold, [getattr(options, name) for name in names]
        return options.steps or options.block_length, [getattr(options, name) for name in names]

    for setting in plan_sweep(SPEC, DEFAULT_OPTIONS, config).settings:
        measured = parse_request_options(setting.options, engine.defaults)
        body = json.loads(f"{{{as_request_field(setting)}}}")
        _, flag_value = shlex.split(as_server_flag(setting, config))
        pasted_config = json.loads(flag_value)
        server = parse_server_options(pasted_config)

        in_request = parse_request_options(body["vllm_xargs"], DEFAULT_OPTIONS)
        assert decoding(in_request) == decoding(measured)
        assert decoding(server.defaults) == decoding(measured)
        SPEC.validate_options(server.defaults)
        assert not ignored_defaults(pasted_config, server.defaults)
        assert server.policy == engine.policy
        assert pasted_config["another_plugin"] == config["another_plugin"]


@pytest.mark.parametrize("num_repeats", [2, 4])
def test_every_setting_has_the_same_median_place_in_the_sweep(num_repeats):
    plan = plan_sweep(SPEC, DEFAULT_OPTIONS)

    order = run_order(plan, num_repeats)

    for setting in plan.settings:
        places = [place for place, each in enumerate(order) if each is setting]
        assert len(places) == num_repeats
        assert median(places) == (len(order) - 1) / 2


# Scoring


def requests_with(answers):
    return [Request(prompt=f"Prompt {index}", answer=each) for index, each in enumerate(answers)]


def test_with_no_answers_the_score_is_agreement_with_the_baseline():
    scorer, notes = choose_scorer(requests_with([None, None]), ["a", "b"], 0.02)

    assert scorer.metric == "agreement"
    assert scorer.correct_by_prompt([" a", "c"]) == [True, False]
    assert notes == []


def test_answers_can_be_ignored():
    scorer, _ = choose_scorer(requests_with(["a", "c"]), ["a", "b"], 0.02, ignore_answers=True)

    assert scorer.score(["a", "b"]) == 1


def test_accuracy_leaves_out_the_prompts_with_no_answer_and_says_so():
    scorer, (note,) = choose_scorer(requests_with(["a", None, "c"]), ["a", "b", "x"], 0.02)

    assert scorer.metric == "accuracy"
    assert scorer.correct_by_prompt(["x", "b", "c"]) == [False, True]
    assert "no answer: 1" in note


def test_answers_that_the_baseline_never_gives_do_not_let_every_setting_pass():
    scorer, (note,) = choose_scorer(requests_with(["4"]), ["It is 4."], 0.02)

    assert scorer.metric == "agreement"
    assert "'It is 4.' against '4'" in note


def test_a_repeated_prompt_is_scored_once():
    scorer, (note,) = choose_scorer(requests_with(["a", "b"]) * 50, ["a", "b"] * 50, 0.02)

    assert scorer.correct_by_prompt(["a", "x"] * 50) == [True, False]
    assert "repeat an earlier one: 98" in note


@pytest.mark.parametrize("pattern", [r"\d+", r"\d*", r"(\d+)\.?$"])
def test_extract_compares_the_last_match_of_the_reply_and_the_answer(pattern):
    requests = requests_with(["2 + 2 #### 4", "7", "none"])
    replies = ["1 + 3 is 4.", "7 or 8.", "nothing"]

    scorer, (note,) = choose_scorer(requests, replies, 0.02, re.compile(pattern))

    assert scorer.correct_by_prompt(replies) == [True, False, False]
    assert "matches nothing in 1 of the 3" in note


# The choice and the report


def sweep_of(num_prompts, runs, max_loss=0.02):
    """`runs` gives each threshold its times, and how many replies differ from the baseline's."""
    plan = plan_sweep(SPEC, RequestOptions(cache="none"), None, list(runs), [32])
    result = SweepResult()
    for setting in plan.settings:
        times, num_wrong = runs.get(setting.options.get("threshold"), ([10, 10], 0))
        replies = ["wrong"] * num_wrong + ["right"] * (num_prompts - num_wrong)
        result.measurements[setting] = Measurement(replies, 1000, 100, 0, times)
    baseline_replies = result.measurements[plan.baseline].replies
    scorer, _ = choose_scorer(requests_with([None] * num_prompts), baseline_replies, max_loss)
    return rank(plan, result, scorer, max_loss), result


def report_of(*args, **kwargs):
    return build_report("toy", *sweep_of(*args, **kwargs), [], None)


def pasted_thresholds(report):
    return re.findall(r'"vllm_xargs": {"threshold": ([\d.]+)', report)


def test_a_large_sample_gives_the_fastest_setting_within_the_loss():
    runs = {0.5: ([1, 1], 200), 0.7: ([2, 2], 10), 0.9: ([4, 4], 0)}

    report = report_of(2000, runs)

    assert pasted_thresholds(report) == ["0.7"]
    assert "is 5.00x as fast as one token a pass, with a loss of 0.5 (" in report
    assert "too small" not in report


def test_a_small_sample_proves_nothing_although_no_reply_differs():
    ranking, result = sweep_of(20, {0.9: ([4, 4], 0)})

    report = build_report("toy", ranking, result, [], None)

    assert ranking.fastest_confirmed is ranking.baseline
    assert "too small to tell" in report
    assert "about 190 scored prompts would tell" in report  # 1.96^2 * 0.98 / 0.02 is 188.2.
    assert pasted_thresholds(report) == ["0.9"]


def test_a_setting_that_lost_too_much_by_chance_is_named_but_not_offered():
    report = report_of(1000, {0.5: ([1, 1], 23), 0.9: ([4, 4], 0)})

    assert pasted_thresholds(report) == ["0.9"]
    assert "The closest is threshold=0.5" in report


def test_no_sample_shows_a_loss_of_zero():
    assert "no number of prompts would tell" in report_of(50, {0.9: ([4, 4], 0)}, max_loss=0)


def test_more_settings_need_more_evidence():
    alone, _ = sweep_of(200, {0.9: ([1, 1], 0)})
    among_many, _ = sweep_of(200, {index / 10: ([1, 1], 0) for index in range(10)})

    assert alone.outcomes[0].verdict is Verdict.YES
    assert among_many.outcomes[0].verdict is Verdict.UNSURE


def test_one_disturbed_run_does_not_change_the_order():
    ranking, _ = sweep_of(2000, {0.5: ([1, 50, 1], 0), 0.9: ([2, 2, 2], 0)})

    assert ranking.fastest_confirmed.setting.options["threshold"] == 0.5


def test_settings_within_the_timing_noise_are_called_a_tie():
    ranking, _ = sweep_of(2000, {0.5: ([1, 1.2], 0), 0.7: ([1.05, 1.25], 0), 0.9: ([3, 3.3], 0)})

    (tie,) = ranking.ties(ranking.fastest_confirmed)

    assert tie.setting.options["threshold"] == 0.7


def test_the_report_says_what_was_not_measured():
    ranking, result = sweep_of(20, {0.9: ([4, 4], 0)})
    (failed,) = plan_sweep(SPEC, DEFAULT_OPTIONS, None, [0.1], [8], [1]).candidates
    result.failures[failed] = "request 3 failed: NaN logits"
    result.was_interrupted = True

    report = build_report("toy", ranking, result, [], None)

    assert f"Not scored: {failed.label}**, since request 3 failed: NaN logits" in report
    assert "did not finish" in report


def test_a_users_text_stays_text(tmp_path):
    title = "<b>$\\x$\x1b[2J"
    ranking, result = sweep_of(20, {0.9: ([4, 4], 0)})

    report = build_report(title, ranking, result, [title], {"other": "\n<b>"})
    plot.save_plot(title, ranking, tmp_path / "plot.png")  # As math, "\x" would be an error.

    prose = [line for line in report.splitlines() if not line.startswith("    ")]
    assert "<b>" not in "\n".join(prose)
    assert "\x1b" not in report


def test_the_plot_has_each_setting_at_its_speed_and_score():
    ranking, _ = sweep_of(200, {0.5: ([1, 1], 50), 0.9: ([4, 4], 0)}, max_loss=0.05)

    (axes,) = plot.draw("toy", ranking).axes

    points = {line.get_label(): tuple(line.get_xydata()[0]) for line in axes.lines}
    assert (200, 75) in points.values()
    assert points["one token a pass"] == (20, 100)
    assert points["fastest shown to be within it"] == (50, 100)
    assert points["--max-loss"][1] == 95
