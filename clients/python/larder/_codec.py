"""Values as bytes."""

import json
from typing import Any, Protocol


class Codec(Protocol):
    """Anything with these two functions, such as the modules `pickle` and `msgpack`."""

    def dumps(self, value: Any, /) -> bytes | str: ...

    def loads(self, data: bytes, /) -> Any: ...


class Json:
    """Without NaN and Infinity, which other languages cannot read."""

    dumps = staticmethod(json.JSONEncoder(separators=(",", ":"), allow_nan=False).encode)
    loads = staticmethod(json.loads)


def encode(codec: Codec, value: Any) -> bytes:
    data = codec.dumps(value)
    if not isinstance(data, bytes | str):
        raise TypeError(f"a codec's dumps must return bytes or str, not {type(data).__name__}")
    return data.encode() if isinstance(data, str) else data


def decode(codec: Codec, key: str, data: bytes) -> Any:
    try:
        return codec.loads(data)
    except Exception as error:
        error.add_note(f"while decoding what is cached for {key!r}")
        raise
