"""Base classes for a TOML file and its sections: strict, frozen, and rejecting unknown keys."""

from typing import Annotated, Any, ClassVar

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    StringConstraints,
    field_validator,
    model_validator,
)

from elute.model.names import normalize_nfc

_CASE_INSENSITIVE_KEYS = (
    *("kind", "start", "state", "chip", "rest", "ready_rest", "decoder", "shape", "isotherm"),
    *("polarisation", "flow", "baseline", "make", "parity"),
)

Name = Annotated[
    str,
    StringConstraints(strip_whitespace=True, min_length=1, max_length=200),
    AfterValidator(normalize_nfc),
]


class Section(BaseModel):
    """A table of a TOML file.

    Defaults use `model_construct`, so that a command with no method builds no validator.
    """

    model_config = ConfigDict(
        extra="forbid", frozen=True, strict=True, allow_inf_nan=False, defer_build=True
    )

    @field_validator(*_CASE_INSENSITIVE_KEYS, mode="before", check_fields=False)
    @classmethod
    def _normalize_case(cls, value: object) -> object:
        return value.strip().lower() if isinstance(value, str) else value

    @model_validator(mode="before")
    @classmethod
    def _convert_minutes(cls, fields: Any) -> Any:
        """Convert each time in minutes, such as `rt_min`, to its key in seconds, `rt_s`."""
        for key in list(fields) if isinstance(fields, dict) else ():
            seconds_key = str(key).removesuffix("_min") + "_s"
            if (
                str(key).endswith("_min")
                and seconds_key in cls.model_fields
                and "_per_" not in seconds_key
            ):
                if seconds_key in fields:
                    raise ValueError(f"it has both {seconds_key} and {key}. Keep one")
                if type(minutes := fields[key]) not in (int, float) or not abs(minutes) < 1e300:
                    raise ValueError(f"{key} is {repr(minutes)[:60]}. It must be a number")
                fields = {k: v for k, v in fields.items() if k != key} | {
                    seconds_key: round(60 * minutes, 9)
                }
        return fields

    def _check_keys(self, kind: str, required: set[str], optional: set[str]) -> None:
        """Raise ValueError unless the keys set are all of `required`, and only some of
        `optional`.
        """
        keys = self.model_fields_set - {"kind"}
        if missing := required - keys:
            raise ValueError(f"kind {kind!r} needs {' and '.join(sorted(missing))}")
        if unexpected := keys - required - optional:
            raise ValueError(f"kind {kind!r} takes no {min(unexpected)}. Remove it")


class Document(Section):
    """The top level of a TOML file."""

    display_name: ClassVar[str]
    template_command: ClassVar[str]  # the command that writes a template
    newest_format: ClassVar[int]

    format: int = Field(1, ge=1)
    """Version of the file format."""
