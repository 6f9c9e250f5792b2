"""Get or load, for one key or many."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from ._codec import Codec, encode
from ._errors import LoadFailed, Unavailable
from ._flights import Call, Flights, still_loading
from ._leases import Holding, Lease, Leases
from ._options import Command, StoreOptions, unwrap

Tokens = dict[str, bytes | None]


@dataclass
class KeysQuestion:
    keys: list[str]

    def command(self) -> Command:
        return ["MEMOGET", *self.keys] if len(self.keys) == 1 else ["MEMOMGET", len(self.keys), *self.keys]

    def triples(self, reply: Any) -> Sequence[Any]:
        """A status, value and token for each key. A cache that cannot answer counts as a miss with no token."""
        if isinstance(reply, Unavailable):
            return [(b"miss", None, None)] * len(self.keys)
        if isinstance(reply, Exception):
            raise reply
        return [reply] if len(self.keys) == 1 else list(reply)

    def leases(self, reply: Any) -> list[Lease]:
        return [(key, token) for key, (_, _, token) in zip(self.keys, self.triples(reply), strict=True) if token]

    def is_busy(self, reply: Any) -> bool:
        return all(status == b"busy" for status, _, _ in self.triples(reply))


class Values:
    def __init__(self, leases: Leases, codec: Codec, timeout: float) -> None:
        self._leases, self._codec = leases, codec
        self._flights = Flights[str](leases.runtime, timeout)

    async def get(self, key: str, load: Callable[[], Any], options: StoreOptions) -> bytes | None:
        async def load_one(holding: Holding, _: list[str]) -> Any:
            return {key: await holding.load(load)}

        data: bytes | None = (await self._flights.share([key], partial(self._lead, load_one, options)))[key]
        return data

    async def get_many(self, keys: list[str], load: Callable[..., Any], options: StoreOptions) -> dict[str, Any]:
        """Each key's bytes, or None if there is no such thing."""

        async def load_many(holding: Holding, wanted: list[str]) -> Any:
            results = await holding.load(load, wanted)
            if not isinstance(results, Mapping) or not all(isinstance(key, str) for key in results):
                raise TypeError("the loader must return a dict with the cache keys that it was given")
            return results

        return await self._flights.share(keys, partial(self._lead, load_many, options))

    async def _lead(self, load: Callable[..., Any], options: StoreOptions, call: Call[str]) -> None:
        question = KeysQuestion(list(call.led))
        must_wait = call.busy.issuperset(question.keys)
        if must_wait and len(question.keys) > 1:
            for flight in call.led.values():
                flight.is_one_of_many = True
        began = self._flights.now()
        reply = await self._leases.ask(question, call.time_left() if must_wait else None)
        if reply is None:
            raise still_loading(question.keys[0])
        tokens: Tokens = {}
        for key, (status, value, token) in zip(question.keys, question.triples(reply), strict=True):
            if status == b"busy":
                call.busy.add(key)
                call.release([key])
            elif status == b"miss" or status == b"failed" and value.startswith(b"WRONGTYPE"):
                tokens[key] = token
                call.led[key].is_one_of_many = False
            elif status == b"failed":
                call.land(key, began, LoadFailed(value.decode(errors="replace")))
            else:
                call.land(key, began, value)
                if token:
                    tokens[key] = token
        if call.led:
            await self._load_for(call, tokens, load, options)
        elif tokens:
            self._leases.refresh(partial(self._load, tokens, load, options))

    async def _load_for(self, call: Call[str], tokens: Tokens, load: Callable[..., Any], options: StoreOptions) -> None:
        began = self._flights.now()
        try:
            outcomes: Mapping[str, Any] = await self._load(tokens, load, options)
        except Exception as error:
            outcomes = dict.fromkeys(call.led, error)
        for key, outcome in outcomes.items():
            call.land(key, began, outcome)
        call.restart_timeout()

    async def _load(self, tokens: Tokens, load: Callable[..., Any], options: StoreOptions) -> dict[str, bytes | None]:
        async with Holding(self._leases, [(key, token) for key, token in tokens.items() if token]) as holding:
            results = await load(holding, list(tokens))
            loaded: dict[str, bytes | None] = dict.fromkeys(tokens)
            stores: list[Command] = []
            for key, token in tokens.items():
                if key in results:
                    value, tags = unwrap(results[key])
                    loaded[key] = encode(self._codec, value)
                    store = ["MEMOSET", key, token, loaded[key], *options.words(key), *tags]
                else:
                    store = ["LEASEABORT", key, token, "ABSENT"]
                if token:
                    stores.append(store)
            await holding.store(stores)
            return loaded
