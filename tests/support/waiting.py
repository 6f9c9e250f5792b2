"""Waiting for a condition, where a sleep would be slow on one machine and too short on another."""

import time


def wait_until(condition, what, timeout=15):
    """Returns the first true result of `condition`. `what` completes the sentence "timed out waiting until"."""
    deadline = time.monotonic() + timeout
    pause = 0.001
    while not (result := condition()):
        assert time.monotonic() < deadline, f"timed out after {timeout}s waiting until {what}"
        time.sleep(pause)
        pause = min(pause * 2, 0.05)
    return result
