"""Two models of about a million parameters in LLaDA's and Dream's formats, and the recipe that makes them."""

from pathlib import Path

TOYS = {family: Path(__file__).parent / f"toy-{family}" for family in ("llada", "dream")}
