"""Clients of one thread, whose requests it finds all at once."""

from support.larder import Larder


def clients_of(start, backend, count, *user, flags=()):
    larder = start(Larder("--threads", 1, *flags, backend=backend))
    larder.wait_for_backend()
    clients = [start(larder.client()) for _ in range(count)]
    for client in clients:
        assert not user or client("AUTH", *user) == "OK"
        assert client("MTGET", "app:absent", 0) is None
    return larder, clients


def arrive_together(larder, clients, pipelines):
    larder.pause()
    for client, commands in zip(clients, pipelines, strict=True):
        client.send_all(*commands)
    larder.resume()


def replies_to(clients, pipelines):
    return [[client.read() for _ in commands] for client, commands in zip(clients, pipelines, strict=True)]


def run_together(larder, clients, pipelines):
    arrive_together(larder, clients, pipelines)
    return replies_to(clients, pipelines)
