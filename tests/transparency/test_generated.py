"""Seeded random pipelines from several clients, which must get the same bytes from larder as from a bare server."""

import os
import random

import pytest

from transparency.twins import Comparison

SEEDS = range(int(os.environ.get("TEST_TRANSPARENCY_SEEDS", 3)))
STEPS = 150
DATABASES = (0, 1, 2)


class Speaker:
    """Makes up one client's commands, leaving out only what docs/differences.md lists."""

    def __init__(self, dice, flavour):
        self.dice, self.old, self.in_transaction = dice, flavour == "redis6", False

    def pick(self, *choices):
        return self.dice.choice(choices)

    def data(self):
        key, other, number = self.pick("a1", "a2", "b"), self.pick("a1", "b"), self.dice.randrange(100)
        return self.pick(
            ["GET", key], ["GET", key], ["SET", key, number], ["SET", key, "text"], ["INCR", key], ["DEL", key],
            ["UNLINK", key, other], ["GETDEL", key], ["MGET", key, other], ["RENAME", key, other], ["DBSIZE"],
            ["RPUSH", "list", number], ["LPOP", "list", 2], ["HSET", "h", "f", number], ["HGETALL", "h"],
            ["ZINCRBY", "az", 1.5, "m"], ["ACL", "WHOAMI"], ["PING"], ["EVAL", "return {ARGV[1], false}", 0, number],
        )  # fmt: skip

    def anywhere(self):
        return self.pick(
            ["SELECT", self.pick(*DATABASES, 99)], ["WATCH", self.pick("a1", "b")], ["UNWATCH"],
            ["BLPOP", "list", 0.002], ["CLIENT", "SETNAME", self.pick("x", "y", "")], ["CLIENT", "GETNAME"],
            self.pick(["GET"], ["MODULE.COMMAND", 1], ["SELECT"], ["CLIENT", "NOSUCH"], ["WAIT", 0, 1]),
        )  # fmt: skip

    def outside_transactions(self):
        channel = self.pick("news", "sport")
        choices = [
            ["HELLO", self.pick(2, 3)], ["HELLO", self.pick(2, 3), "AUTH", "limited", self.pick("secret", "wrong")],
            ["AUTH", "limited", self.pick("secret", "wrong")], ["AUTH", "default", "any"], ["AUTH", "default", "any"],
            ["PUBLISH", channel, "hi"], ["PUBLISH", channel, "ho"], ["SUBSCRIBE", channel, "news"],
            ["UNSUBSCRIBE"], ["UNSUBSCRIBE", channel], ["PSUBSCRIBE", "s*"], ["PUNSUBSCRIBE"],
        ]  # fmt: skip
        if not self.old:
            # Redis 6.2 writes a client's own invalidations into the middle of its replies.
            choices += [["CLIENT", "TRACKING", self.pick("ON", "OFF")], ["SUNSUBSCRIBE"], ["SPUBLISH", channel, 1]]
            choices += [self.pick(["SSUBSCRIBE", "news"], ["CLIENT", "NO-EVICT", self.pick("ON", "OFF")])]
        return self.pick(*choices)

    def silenced(self):
        if self.dice.random() < 0.5:
            return [["CLIENT", "REPLY", "SKIP"], self.data()]
        return [["CLIENT", "REPLY", "OFF"], self.data(), self.anywhere(), self.data(), ["CLIENT", "REPLY", "ON"]]

    def phrase(self):
        roll = self.dice.random()
        if roll < 0.15:
            if self.in_transaction:
                word = self.pick("EXEC", "EXEC", "EXEC", "DISCARD", "RESET", "MULTI")
            else:
                word = self.pick("MULTI", "MULTI", "MULTI", "RESET", "EXEC")
            self.in_transaction = word == "MULTI"
            return [[word]]
        if roll < 0.3:
            return [self.anywhere()]
        if roll < 0.55 and not self.in_transaction:
            if roll < 0.34:
                return self.silenced()
            command = self.outside_transactions()
            # Each server ends several channels in an order of its own.
            return [["UNSUBSCRIBE", "sport"], command] if command == ["UNSUBSCRIBE"] else [command]
        return [self.data()]

    def pipeline(self):
        commands = [command for _ in range(self.pick(1, 1, 3, 8, 20)) for command in self.phrase()]
        # Only a reply shows that the last command has run.
        return [*commands, ["PING"]] if ["CLIENT", "REPLY", "SKIP"] in commands[-2:] else commands


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("protocol", [2, 3])
@pytest.mark.parametrize("flavour", ["system", "valkey", "redis6"])
def test_random_pipelines_go_as_with_a_bare_server(twins, start, flavour, protocol, seed):
    dice, comparison = random.Random(f"{flavour} {protocol} {seed}"), start(Comparison(twins, protocol))
    speakers = {name: Speaker(dice, flavour) for name in "abc"}
    for _ in range(STEPS):
        name = dice.choice("abc")
        if dice.random() < 0.05:
            comparison.say(name, [["BRPOP", "a:job", 0], ["PING"]], leaves_blocked=True)
            wake = [[["SELECT", number], ["RPUSH", "a:job", "x"], ["DEL", "a:job"]] for number in DATABASES]
            comparison.say("producer", [command for commands in wake for command in commands])
        else:
            comparison.say(name, speakers[name].pipeline())
    comparison.finish()
    twins.wait_for_pins(0)
