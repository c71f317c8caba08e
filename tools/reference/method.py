"""Renders the method reference from the docstrings of `Method`'s sections and fields."""

import ast
import inspect
import json
from collections.abc import Iterator
from itertools import pairwise
from typing import Any, get_args, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from elute import Method
from reference.markdown import format_line, format_paragraphs, format_table

_TABLE_TITLES = ("Key", "Default", "Meaning")


def render_method_page() -> Iterator[str]:
    """Yield the page's Markdown blocks. Raises KeyError for a field with no docstring."""
    yield "# Method file"
    yield format_paragraphs(Method.__doc__ or "").partition("\n\n")[2]
    yield from _render_keys(Method, "", {})


def _render_keys(
    section: type[BaseModel], prefix: str, headings: dict[type[BaseModel], str]
) -> Iterator[str]:
    """Yield the table of `section`, then its subsections. `headings` has those already rendered."""
    docstrings = _read_field_docstrings(section)
    rows = []
    subsections = []
    for name, field in section.model_fields.items():
        key = getattr(field.validation_alias, "choices", [field.alias or name])[0]
        description = format_line(docstrings[name])
        if subsection := _find_subsection(field.annotation):
            is_list = get_origin(field.annotation) is list
            heading = f"`[[{prefix}{key}]]`" if is_list else f"`[{prefix}{key}]`"
            if subsection not in headings:
                headings[subsection] = heading
                subsections.append((subsection, f"{prefix}{key}."))
            anchor = headings[subsection].strip("`[]").replace(".", "")
            rows.append((f"[{heading}](#{anchor})", "", description))
        else:
            rows.append((f"`{key}`", _format_default(field), description))
    yield format_table(_TABLE_TITLES, rows)
    for subsection, subsection_prefix in subsections:
        yield f"{'###' if prefix else '##'} {headings[subsection]}"
        yield format_paragraphs(subsection.__doc__ or "")
        yield from _render_keys(subsection, subsection_prefix, headings)


def _find_subsection(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_find_subsection, get_args(annotation))), None)


def _format_default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    if isinstance(field.default, float):
        return f"{field.default:g}"
    if isinstance(field.default, int) or field.default:
        return f"`{json.dumps(field.default, ensure_ascii=False)}`"
    return ""


def _read_field_docstrings(section: type[BaseModel]) -> dict[str, str]:
    """Return the string literal that follows each field of `section` and of its base classes."""
    docstrings = {}
    for base in reversed(section.__mro__[: section.__mro__.index(BaseModel)]):
        match ast.parse(inspect.getsource(base)).body:
            case [ast.ClassDef(body=statements)]:
                for pair in pairwise(statements):
                    match pair:
                        case ast.AnnAssign(ast.Name(name)), ast.Expr(ast.Constant(str(text))):
                            docstrings[name] = text
    return docstrings
