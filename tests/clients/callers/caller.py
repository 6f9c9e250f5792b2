"""Calls the Python package as ../helpers.py directs. The first argument is `threads` or `asyncio`."""

import asyncio
import os
import signal
import sys
import threading
import time
from contextlib import contextmanager
from types import SimpleNamespace

import larder
import redis.asyncio

kind, port, protocol, callers, *keys = sys.argv[1:]
address = {"host": "127.0.0.1", "port": int(port), "protocol": int(protocol)}
options = {"ttl": int(os.environ["TTL"]), "tags": lambda key: [f"tag:{key}"]}
# A loaded machine is no outage.
settings = {"codec": SimpleNamespace(dumps=bytes, loads=bytes), "reply_timeout": 20}


def say(*words):
    sys.stdout.write(" ".join(map(str, words)) + "\n")
    sys.stdout.flush()


def load(wanted):
    say("load", *wanted)
    verb, *words = sys.stdin.readline().split()
    if verb == "fail":
        raise OSError(words[0])
    found = {key: word for key, word in zip(wanted, words, strict=True) if word != "-"}
    return {key: larder.Loaded(bytes.fromhex(word[1:]), tags=["row"]) for key, word in found.items()}


def load_range(start, end):
    say("load", start, end)
    return [(at, b"at%d" % at) for at in range(end, start - 1, -30)]


def begin(cache, verb, words, adapt):
    """The cache's own result, which under asyncio is a coroutine."""
    if verb == "invalidate":
        return cache.invalidate(*words)
    if verb == "range":
        return cache.get_or_load_range(keys[0], *map(int, words), "1m", adapt(load_range))
    if len(keys) == 1:
        return cache.get_or_load(keys[0], adapt(lambda: load(keys)[keys[0]]), **options)
    return cache.get_or_load_many(keys, adapt(load), **options)


@contextmanager
def reporting(verb):
    def report(result):
        if verb == "invalidate":
            say("invalidated")
        elif verb == "range":
            say("records", *(f"{at}={payload.decode()}" for at, payload in result))
        else:
            values = [result] if len(keys) == 1 else map(result.get, keys)
            say("got", *("-" if value is None else f"x{value.hex()}" for value in values))

    try:
        yield report
    except Exception as error:
        say("error", *["LOADFAILED"] * isinstance(error, larder.LoadFailed), error)
    except (KeyboardInterrupt, asyncio.CancelledError):
        say("cancelled")


def with_threads(verb, *words):
    def call():
        with reporting(verb) as report:
            report(begin(cache, verb, words, lambda loader: loader))

    cache = larder.Cache(redis.Redis(**address), **settings)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    for _ in range(int(callers) - 1):
        threading.Thread(target=call).start()
        time.sleep(0.001)
    call()


async def with_asyncio(verb, *words):
    async def call(delay):
        await asyncio.sleep(delay)
        with reporting(verb) as report:
            report(await begin(cache, verb, words, lambda loader: lambda *given: asyncio.to_thread(loader, *given)))

    cache = larder.AsyncCache(redis.asyncio.Redis(**address), **settings)
    calls = [asyncio.create_task(call(number / 1000)) for number in range(int(callers))]
    asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, calls[0].cancel)
    # An application lives on, and so does its background work.
    await asyncio.sleep(100)


say("connected")
line = sys.stdin.readline().split()
with_threads(*line) if kind == "threads" else asyncio.run(with_asyncio(*line))
