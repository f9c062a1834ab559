"""How an option is declared, and how pydantic validates a value against that declaration.

Values come from JSON, command lines and NumPy, so their spelling is loose: "32" and 32.0 are the
integer 32, and " Cycle" is "cycle".
"""

import dataclasses
import functools
import operator
from dataclasses import dataclass
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, NamedTuple, TypeVar, Union, get_args, get_origin

from pydantic import BeforeValidator, Field, StrictBool, StrictInt, TypeAdapter

T = TypeVar("T")

_BOOLEANS = {"true": True, "1": True, "false": False, "0": False}
_SPELLINGS_OF_OFF = ("false", "none")


@dataclass(frozen=True, kw_only=True)
class OptionSpec:
    """The declaration of one option."""

    type: Any
    default: Any
    help: str
    # The least and the greatest number, or length of a list.
    bounds: tuple[int, int] | None = None
    # Whether `false` and "none" switch it off.
    can_be_off: bool = False
    off_value: int | None = 0  # What they then stand for.
    # What other samplers call it. A user who sends one of these is told the right name.
    suggest_for: tuple[str, ...] = ()

    # A request that sets an option to no effect is rejected.
    only_for_rules: tuple[str, ...] = ()
    requires: str | None = None  # Another option, which must be set too.
    affects_scoring: bool = False  # Whether it has an effect beside `continuation`.

    per_request_only: bool = False  # Whether a server may not set a default for it.
    server_only: bool = False

    @property
    def allowed(self) -> str:
        """The values that the option takes, in words."""
        descriptions = [form.description for form in self._forms]
        if self.can_be_off and self.off_value is None:  # No number does the same.
            descriptions.append("'none'")
        return " or ".join(descriptions)

    @property
    def conditions(self) -> list[str]:
        """When the option may be set, in sentences."""
        sentences = []
        if self.only_for_rules:
            rules = " or ".join(f"`rule={rule}`" for rule in self.only_for_rules)
            sentences.append(f"Needs {rules}.")
        if self.requires:
            sentences.append(f"Needs `{self.requires}`.")
        if self.per_request_only:
            sentences.append("Per request only.")
        return sentences

    def validate(self, value: Any) -> Any:
        """Convert the value to the option's type, or raise pydantic's ValidationError."""
        is_word = isinstance(value, bool | str)
        if self.can_be_off and is_word and normalize_name(value) in _SPELLINGS_OF_OFF:
            if self.off_value is None:
                return None
            value = self.off_value
        return self._adapter.validate_python(value)

    @functools.cached_property
    def _adapter(self) -> TypeAdapter:
        union = functools.reduce(operator.or_, [form.pydantic_type for form in self._forms])
        return TypeAdapter(union)

    @property
    def _forms(self) -> list["_Form"]:
        is_union = get_origin(self.type) in (Union, UnionType)
        members = get_args(self.type) if is_union else [self.type]
        return [_form_of(member, self.bounds) for member in members if member is not NoneType]


def option(default: T, **declaration: Any) -> T:
    """Declare a dataclass field to be an option. The keywords are those of `OptionSpec`."""
    return dataclasses.field(default=default, metadata={"option": declaration})


def collect_specs(options_class: type, **shared: Any) -> dict[str, OptionSpec]:
    """The options that a dataclass declares, by name. `shared` is added to each declaration."""
    return {
        field.name: OptionSpec(
            type=field.type, default=field.default, **field.metadata["option"], **shared
        )
        for field in dataclasses.fields(options_class)
        if "option" in field.metadata
    }


def normalize_name(text: Any) -> str:
    """A name or a choice in lower case, without surrounding spaces."""
    return str(text).strip().lower()


def format_value(value: Any) -> str:
    """An option's value, as a user would write it."""
    return "unset" if value is None else str(value).lower()


class _Form(NamedTuple):
    """One form that a value may take. `Literal["full"] | int` has two."""

    pydantic_type: Any
    description: str


def _form_of(declared_type: Any, bounds: tuple[int, int] | None) -> _Form:
    if declared_type is bool:
        return _Form(Annotated[StrictBool, BeforeValidator(_to_bool)], "true or false")

    if get_origin(declared_type) is Literal:
        choices = get_args(declared_type)
        description = repr(choices[0]) if len(choices) == 1 else f"one of {', '.join(choices)}"
        return _Form(Annotated[declared_type, BeforeValidator(_to_choice)], description)

    assert bounds, f"an option of type {declared_type} needs bounds"
    low, high = bounds
    if declared_type == tuple[int, ...]:
        # Without fail_fast, pydantic would build an error for each of a million bad entries.
        length = Field(min_length=low, max_length=high, strict=True, fail_fast=True)
        return _Form(
            Annotated[tuple[StrictInt, ...], length, BeforeValidator(_to_tuple)],
            f"a list of {low} to {high} token ids",
        )

    noun = {int: "a whole number", float: "a number"}[declared_type]
    return _Form(
        Annotated[declared_type, Field(ge=low, le=high), BeforeValidator(_to_number)],
        f"{noun} from {low} to {high}",
    )


# These undo a loose spelling. For a value that they can't read they return None, which pydantic
# then rejects.


def _to_bool(value: Any) -> bool | None:
    return _BOOLEANS.get(normalize_name(value))


def _to_choice(value: Any) -> str | None:
    return normalize_name(value) if isinstance(value, str) else None


def _to_number(value: Any) -> float | None:
    dtype_name = str(getattr(value, "dtype", ""))  # Of an array or a tensor.
    if isinstance(value, bool) or dtype_name.endswith("bool"):
        return None
    try:
        return float(value)
    except (TypeError, ValueError, OverflowError):
        return None


def _to_tuple(value: Any) -> tuple | None:
    if hasattr(value, "tolist"):  # An array or a tensor.
        value = value.tolist()
    return tuple(value) if isinstance(value, list | tuple) else None
