"""One process of a shop in Python: python app.py LIBRARY CACHE-PORT POSTGRES-URL

It reads a request of JSON on each line, and answers it with another. app.js does the same.
"""

import asyncio
import json
import logging
import os
import random
import sys
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any

import asyncpg  # type: ignore[import-untyped]
import cashews
import larder
import redis.asyncio

Product = Callable[[int], Awaitable[Any]]
Invalidate = Callable[[str], Awaitable[object]]
CONNECTIONS = 50
TAGS = ["product:{id}", "catalog"]


def with_larder(load: Product, port: int, is_protected: bool) -> tuple[Product, Invalidate]:
    cache = larder.AsyncCache(redis.asyncio.Redis(host="127.0.0.1", port=port))

    @cache.cached("product:{id}", ttl=300, stale=60 if is_protected else None, tags=TAGS)
    async def product(id: int) -> Any:
        return await load(id)

    return product, lambda tag: cache.outdate(tag) if is_protected and tag == "catalog" else cache.invalidate(tag)


def with_cashews(load: Product, port: int, features: list[str]) -> tuple[Product, Invalidate]:
    cache = cashews.Cache()
    cache.setup(f"redis://127.0.0.1:{port}", client_side="memory" in features)
    return cache(ttl=300, key="product:{id}", tags=TAGS, lock="lock" in features)(load), cache.delete_tags


class Shop:
    def __init__(self, library: str, port: int, database: Any) -> None:
        self.database, self.query_seconds = database, 0.0
        self.log: dict[str, list[Any]] = {"queries": []}
        name, *features = library.split("+")
        if name == "larder":
            self.product, self.invalidate = with_larder(self.load, port, "protected" in features)
        else:
            self.product, self.invalidate = with_cashews(self.load, port, features)

    async def load(self, id: int) -> Any:
        row, *times = json.loads(await self.database.fetchval("SELECT product($1, $2)", id, self.query_seconds))
        self.log["queries"].append(times)
        return row

    async def warm(self, ids: list[int]) -> None:
        async def read(part: list[int]) -> None:
            for id in part:
                await self.product(id)

        await asyncio.gather(*(read(ids[first::8]) for first in range(8)))

    async def hits(self, products: int, callers: int, seconds: float) -> list[float]:
        """Reads a second, and how many of them were not hits."""

        async def read() -> int:
            count = 0
            while time.monotonic() < began + seconds:
                await self.product(random.randint(1, products))
                count += 1
            return count

        began, self.log = time.monotonic(), {"queries": []}
        count = sum(await asyncio.gather(*(read() for _ in range(callers))))
        return [count / (time.monotonic() - began), len(self.log["queries"])]

    async def day(self, events: list[Any], query_seconds: float, patience: float) -> dict[str, list[Any]]:
        """Each event begins at its time, whatever has become of those before it."""
        self.query_seconds, self.log = query_seconds, {"queries": [], "visits": [], "changes": []}
        tasks = []
        for at, kind, id in events:
            await asyncio.sleep(at - time.time())
            tasks.append(asyncio.create_task(self.visit(id) if kind == "visit" else self.change(id)))
        await asyncio.wait(tasks, timeout=patience)
        return self.log

    async def visit(self, id: int) -> None:
        began = time.time()
        with suppress(Exception):
            row = await self.product(id)
            self.log["visits"].append([id, began, time.time(), row["price"], row["edition"]])

    async def change(self, id: int) -> None:
        version = await self.database.fetchval("SELECT change($1)", id)
        self.log["changes"].append([id, time.time(), version])
        with suppress(Exception):
            await self.invalidate(f"product:{id}" if id else "catalog")

    async def crash(self, ids: list[int]) -> None:
        await self.database.execute("SELECT change(id) FROM unnest($1::int[]) id", ids)
        os._exit(1)


async def main(library: str, port: str, url: str) -> None:
    logging.disable()
    shop = Shop(library, int(port), await asyncpg.create_pool(url, min_size=1, max_size=CONNECTIONS))
    print("null", flush=True)
    while line := await asyncio.to_thread(sys.stdin.readline):
        name, *arguments = json.loads(line)
        print(json.dumps(await getattr(shop, name)(*arguments)), flush=True)


asyncio.run(main(*sys.argv[1:]))
