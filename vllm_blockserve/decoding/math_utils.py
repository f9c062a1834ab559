"""Integer helpers under vLLM's names, for a package that may not import vLLM."""


def cdiv(numerator: int, denominator: int) -> int:
    return (numerator + denominator - 1) // denominator


def round_down(value: int, multiple: int) -> int:
    return value - value % multiple
