"""`blockserve bench`: compares the engine with baselines, and repeats the paper's RQ1 to RQ5.

An *experiment* is a list of *runs*. A run sends one *workload* (a list of requests) through one
*system* (a baseline, or the engine under a scheduling policy). The modules, in the order of use:

1. Plan: `command` takes the flags of `arguments`, and asks `experiments` for the runs.
2. Read the requests: `workloads` (built in), `prompt_files` (a user's) or `harness_tasks`.
3. Measure: `model_process` hands each run to `generation`, `online` or `infill`.
4. Store: `results` defines the results file, which gains a record after each run.
5. Report: `report` turns that file into `tables` and `plots`, using `run_metrics`.

`tune` builds `blockserve tune` from the same parts.
"""
