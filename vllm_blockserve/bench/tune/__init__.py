"""`blockserve tune`: finds the fastest decoding options that keep the quality on a user's prompts.

A *setting* is one combination of the swept options. The *baseline* is the setting that unmasks one
token a pass, and a setting's *loss* is how far its score is below the baseline's. In order of use:

1. Plan: `command` takes the flags of `arguments`, and asks `settings` for the sweep.
2. Measure: `sweep` runs every setting on one engine.
3. Score: `scoring` compares the replies, with the confidence intervals of `paired_loss`.
4. Report: `choice` picks a setting, for `report` and `plot`.
"""
