"""Takes the lease on a key, and stores what you type. ../node/waiter.js waits for it: python loader.py [PORT]"""

import sys
from collections.abc import Callable
from typing import Any

from redis import Redis

client = Redis("127.0.0.1", int(sys.argv[1]) if sys.argv[1:] else 6380, decode_responses=True)
send: Callable[..., Any] = client.execute_command

client.delete("greeting")
_, _, token = send("MEMOGET", "greeting", "WAIT", "0", "LEASE", "1m")
if token is None:
    sys.exit("Another loader holds the lease, for a minute at most.")
print("Python holds the lease. Start the waiter, then type a greeting:", flush=True)
send("MEMOSET", "greeting", token, input(), "EX", 60)
