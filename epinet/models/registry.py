"""Finds a model's class by its family name, among this package's modules alone."""

import functools
import importlib
import inspect
import pkgutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from epinet.errors import EpinetError, require_choice
from epinet.models.base import Classifier, Signature


@functools.cache
def _families() -> dict[str, type[Classifier]]:
    found = {}
    for module in pkgutil.iter_modules([str(Path(__file__).parent)]):
        for _, member in inspect.getmembers(importlib.import_module(f"{__package__}.{module.name}"), inspect.isclass):
            if issubclass(member, Classifier) and "family" in vars(member):
                found[member.family] = member
    return found


def model_class(options: Mapping[str, Any]) -> type[Classifier]:
    require_choice("model.family", options.get("family"), sorted(_families()))
    return _families()[options["family"]]


def build_model(options: Mapping[str, Any], signature: Signature) -> Classifier:
    """`options` is a model's config: its `family`, a `name` for display, and its constructor's arguments."""
    try:
        model = model_class(options)(signature, **{k: v for k, v in options.items() if k not in ("family", "name")})
    except TypeError as error:
        if "argument" not in str(error):
            raise
        raise EpinetError(f"model={options.get('name')}: {str(error).partition('() ')[2] or error}.") from error
    model.options = dict(options)
    return model
