"""50 requests for a page that is not cached, with a slow query behind it: python stampede.py [--port N] [--package]"""

import argparse
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import larder
from redis import Redis

REQUESTS = 50
KEY = "larder-demo:home"

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--port", type=int, default=6380)
parser.add_argument("--package", action="store_true", help="call get_or_load rather than GET and SET")
options = parser.parse_args()

together = threading.Barrier(REQUESTS)
queries: list[str] = []


def query_database() -> str:
    queries.append(KEY)
    time.sleep(1)
    return "<h1>Home</h1>"


def serve_request(client: Redis) -> None:
    """Each has a client and a cache of its own, as if it were on another machine."""
    client.ping()
    together.wait()
    if options.package:
        larder.Cache(client).get_or_load(KEY, query_database, ttl=300)
    elif client.get(KEY) is None:
        client.set(KEY, query_database(), ex=300)


clients = [Redis("127.0.0.1", options.port) for _ in range(REQUESTS)]
clients[0].delete(KEY)
with ThreadPoolExecutor(REQUESTS) as threads:
    list(threads.map(serve_request, clients))
print(f"requests: {REQUESTS}, database queries: {len(queries)}")
