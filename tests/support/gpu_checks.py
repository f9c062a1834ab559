"""What must hold for an engine on a GPU. The real GPU's tests and the simulated one's share it."""

from toys import reference_outputs

from vllm_blockserve.cli.check.command import check_engine

GRAPHS_ON = "on, and equal to the eager pass"


def all_reference_outputs(family):
    """The family's cases. LLaDA2's toy also has those of LLaDA2.1's editing."""
    cases = reference_outputs(family)
    if family == "llada2":
        cases += reference_outputs("llada21")
    return cases


def quick_reference_outputs(family, num_cases):
    """Cases with short prompts and few passes, for Triton's slow interpreter.

    They have no suffix, so a reply of one block is the start of the reference's reply.
    """
    cases = [
        case
        for case in reference_outputs(family)
        if "suffix" not in case["options"] and 5 <= case["passes"] <= 14
    ]
    return sorted(cases, key=lambda case: len(case["prompt"]))[:num_cases]


def graph_report(engine):
    return engine.worker.describe_runner()["CUDA graphs"]


def assert_full_graphs_are_on(engine):
    assert graph_report(engine).endswith(f"full: {GRAPHS_ON}")


def assert_all_graphs_are_on(engine):
    assert graph_report(engine) == f"piecewise: {GRAPHS_ON}; full: {GRAPHS_ON}"


def assert_triton_kernels_are_used(engine):
    kernels = engine.worker.describe_runner()["kernels in use"]
    assert set(kernels.values()) == {"Triton"}


def assert_reference_outputs(engine, cases):
    assert engine.generate_cases(cases) == [case["tokens"] for case in cases]


def assert_blockserve_check_passes(engine):
    assert check_engine(engine.llm, engine.family, {}) == 0
