"""Two toy models of about a million parameters, in LLaDA's and Dream's checkpoint formats.

They let the demo, the benchmarks and the tests run on a CPU with no download. `train` makes them,
and `grow` and `quantize` make variants of them.
"""

from pathlib import Path

TOYS = {family: Path(__file__).parent / f"toy-{family}" for family in ("llada", "dream")}
