"""Keys and tags that are made from a function's arguments."""

import inspect
import re
from collections.abc import Callable
from string import Formatter
from typing import Any

from ._engine import Engine
from ._options import Options, StoreOptions, strings


class Templates:
    def __init__(self, function: Callable[..., Any], key: str, options: Options) -> None:
        if not isinstance(key, str):
            raise TypeError('cached needs a key, as in @cache.cached("product:{id}")')
        self._function, self._signature = function, inspect.signature(function)
        self._key, self._options = key, options
        tags = options.get("tags", ())
        self._tags = [] if callable(tags) else strings("tags", tags)
        StoreOptions(options)
        for template in key, *self._tags:
            for _, field, _, _ in Formatter().parse(template):
                if field is not None and re.split(r"[.\[]", field)[0] not in self._signature.parameters:
                    raise ValueError(f"{template!r} names {{{field}}}, which is not a parameter of the function")

    async def get_or_load(self, engine: Engine, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
        bound = self._signature.bind(*arguments, **keywords)
        bound.apply_defaults()
        options = self._options.copy()
        if self._tags:
            options["tags"] = [tag.format_map(bound.arguments) for tag in self._tags]
        key = self._key.format_map(bound.arguments)
        return await engine.get(key, lambda: self._function(*arguments, **keywords), options)
