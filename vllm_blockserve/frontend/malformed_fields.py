"""Status 400 for a field whose type is so wrong that vLLM's own validators fail on it.

Those run before pydantic checks the types. For `"structured_outputs": 5`, one raises an
AttributeError, which vLLM would answer with status 500.
"""

import functools
import traceback
from typing import Any

from fastapi import FastAPI, Request
from fastapi.responses import JSONResponse
from pydantic import BaseModel, TypeAdapter, ValidationError
from vllm.entrypoints.serve.exception_handling.handlers.exception import exception_handler

from vllm_blockserve.frontend.errors import RequestError


def add_exception_handlers(app: FastAPI) -> None:
    """vLLM itself answers a TypeError or a ValueError with status 400."""
    app.add_exception_handler(AttributeError, _reject_malformed_field)
    app.add_exception_handler(LookupError, _reject_malformed_field)


async def _reject_malformed_field(request: Request, error: Exception) -> JSONResponse:
    # A validator's arguments are the request's class and its fields. Only its frame has them on
    # every route, since some routes build a second request from the body.
    for frame, _ in traceback.walk_tb(error.__traceback__):
        model = frame.f_locals.get("cls")
        fields = frame.f_locals.get("data")
        if not (isinstance(model, type) and issubclass(model, BaseModel)):
            continue
        if isinstance(fields, dict) and (request_error := _check_types(model, fields)):
            return await exception_handler(request, request_error)
    raise error


def _check_types(model: type[BaseModel], fields: dict[str, Any]) -> RequestError | None:
    for name in model.model_fields:
        if name not in fields:
            continue
        try:
            _type_adapter(model, name).validate_python(fields[name])
        except ValidationError as error:
            problem = error.errors()[0]["msg"]
            return RequestError(f"{name}={fields[name]!r:.80} is not valid: {problem}", name)
    return None


@functools.cache
def _type_adapter(model: type[BaseModel], name: str) -> TypeAdapter:
    annotation: Any = model.model_fields[name].annotation
    return TypeAdapter(annotation)
