"""The four patterns with redis-py: python tour.py [PORT]"""

import sys
import time
from collections.abc import Callable
from typing import Any

from get_or_load import get_or_load
from redis import Redis, ResponseError

client = Redis("127.0.0.1", int(sys.argv[1]) if sys.argv[1:] else 6380, decode_responses=True)
send: Callable[..., Any] = client.execute_command
send("INVALIDATE", "tour")  # Forgets an earlier run.

# If-modified-since: the value travels only when it is newer than the client's copy.
send("MTSET", "tour:page", "hello", "*", "EX", 60)
status, value, mtime = send("MTGET", "tour:page", 0, "WITHMTIME")
print("page:", status, value)
print("page:", send("MTGET", "tour:page", mtime, "WITHMTIME")[0])


def count_likes() -> str:
    print("counting likes")
    return "7"


# One load per miss, and again after its group is invalidated.
options = "EX", "60", "TAG", "tour", "TAG", "user:42"
print("likes:", get_or_load(client, "tour:likes", count_likes, *options))
print("likes:", get_or_load(client, "tour:likes", count_likes, *options))
send("INVALIDATE", "user:42")
print("likes:", get_or_load(client, "tour:likes", count_likes, *options))


def fail() -> str:
    raise OSError("the database is down")


# When a loader fails, a stale value stands in. Without one, the caller gets the error.
send("MEMOSET", "tour:news", "*", "old news", "PX", 1, "STALE", "1m")
time.sleep(0.01)
print("news:", get_or_load(client, "tour:news", fail))
try:
    get_or_load(client, "tour:weather", fail)
except (OSError, ResponseError) as error:
    print("weather:", error)

# Time ranges: load the gaps that come with a token, and ask again.
for until in "2024-01-03", "2024-01-05":
    while (reply := send("BUCKETGET", "tour:sales", "2024-01-01", until, "1d", "WAIT", "1s"))[0] != "hit":
        for start, end, token in reply[2]:
            if token:
                print("loading sales from", start, "to", end)
                records = [part for day in range(start, end, 86_400) for part in (day, "a sale")]
                send("BUCKETSET", "tour:sales", start, end, "1d", token, "TAG", "tour", "RECORDS", *records)
    print("sales:", len(reply[1]))
