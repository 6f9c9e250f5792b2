"""The four patterns with the Python package: python tour.py [PORT]"""

import sys
import time

import larder
from redis import Redis

cache = larder.Cache(Redis("127.0.0.1", int(sys.argv[1]) if sys.argv[1:] else 6380))
cache.invalidate("tour")  # Forgets an earlier run.

# If-modified-since: the value travels only when it is newer than the client's copy.
page = cache.get_if_modified("tour:greeting", None, lambda: "hello", ttl=60, tags=["tour"])
print("page: modified", page.value)
page = cache.get_if_modified("tour:greeting", page.version, lambda: "hello", ttl=60, tags=["tour"])
print("page:", "modified" if page.modified else "unchanged")


# One load per miss, and again after its group is invalidated.
@cache.cached("tour:likes", ttl=60, tags=["tour", "user:{user}"])
def likes(user: int) -> int:
    print("counting likes")
    return 7


print("likes:", likes(42))
print("likes:", likes(42))
cache.invalidate("user:42")
print("likes:", likes(42))


def fail() -> str:
    raise OSError("the database is down")


# When a loader fails, a stale value stands in. Without one, the caller gets the error.
cache.get_or_load("tour:headline", lambda: "old news", ttl=0.001, stale=60, tags=["tour"])
time.sleep(0.01)
print("news:", cache.get_or_load("tour:headline", fail))
try:
    cache.get_or_load("tour:weather", fail)
except (OSError, larder.LoadFailed) as error:
    print("weather:", error)


def load_sales(start: int, end: int) -> list[tuple[int, str]]:
    print("loading sales from", start, "to", end)
    return [(day, "a sale") for day in range(start, end, 86_400)]


# Time ranges: only the days that are not cached are loaded.
NEW_YEAR = 1_704_067_200
for days in 2, 4:
    sales = cache.get_or_load_range("tour:sales", NEW_YEAR, NEW_YEAR + days * 86_400, "1d", load_sales, tags=["tour"])
    print("sales:", len(sales))
