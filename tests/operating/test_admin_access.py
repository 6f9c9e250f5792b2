"""The admin port shows key names only on loopback with no password, or to someone who gives the password."""

import json
from base64 import b64encode
from contextlib import closing
from http.client import HTTPConnection

import pytest

from contract.steps import take_lease
from support.larder import Larder
from support.network import ELSEWHERE, private_network
from support.ports import HOST, free_port
from support.waiting import wait_until

PASSWORD = "pä:ss word"
NAMES = ["session:hot", "session:leased", "page:warmed", "page:503"]
PUBLIC = ["/", "/metrics", "/healthz", "/readyz"]


def get(larder, path, address=HOST, **headers):
    with closing(HTTPConnection(address, larder.admin_port, timeout=20)) as connection:
        connection.request("GET", path, headers=headers)
        response = connection.getresponse()
        return response.status, response.read().decode()


def basic(password, user="anyone"):
    return "Basic " + b64encode(f"{user}:{password}".encode()).decode()


def names_shown(larder, **request):
    status, text = get(larder, "/status.json", **request)
    assert status == 200
    return [name for name in NAMES if name in text]


@pytest.fixture
def in_use(start, origin):
    """Starts a larder that has a hot key, a lease, and a warm job of each fate."""

    def in_use(*flags, admin_host=HOST, **options):
        jobs = "".join(f"[[warm]]\nkeys = ['{name}']\nevery = '1h'\n" for name in NAMES[2:])
        port = free_port()
        larder = start(Larder("--admin-listen", f"{admin_host}:{port}", *flags, config=origin.rule + jobs, **options))
        larder.admin_port = port
        client = start(larder.client())
        if larder.password:
            client("AUTH", larder.password)
        client.pipeline(*[["MTGET", "session:hot", 0]] * 20)
        take_lease(client, "session:leased")

        def jobs_have_run():
            return all(
                job["seconds_ago"] is not None for job in json.loads(get(larder, "/status.json")[1])["warm_jobs"]
            )

        wait_until(jobs_have_run, "the warm jobs have run")
        return larder

    return in_use


def test_on_loopback_names_are_shown_but_not_to_a_page_that_has_pointed_its_own_name_there(in_use):
    larder = in_use()
    for host in (f"{HOST}:{larder.admin_port}", "LOCALHOST", "localhost:1234", "[::1]:9380"):
        assert names_shown(larder, Host=host) == NAMES, host
    for host in ("shop.example", "localhost.example:9380", "127.0.0.1.example", ELSEWHERE, ""):
        assert names_shown(larder, Host=host) == [], host
    assert not [name for name in NAMES for path in PUBLIC if name in get(larder, path)[1]]


def test_with_a_password_only_those_who_give_it_see_names_and_all_see_the_figures(in_use):
    larder = in_use(password=PASSWORD)
    assert names_shown(larder, Authorization=basic(PASSWORD)) == NAMES
    assert get(larder, "/sign-in", Authorization=basic(PASSWORD, user=""))[0] == 303
    for wrong in (
        "",
        basic(""),
        basic(PASSWORD[:-1]),
        basic("", user=PASSWORD),
        "Basic !",
        f"Bearer {basic(PASSWORD)[6:]}",
    ):
        assert names_shown(larder, Authorization=wrong) == [], wrong
        assert get(larder, "/sign-in", Authorization=wrong)[0] == 401
    status = json.loads(get(larder, "/status.json")[1])
    assert [(job["failed"], job["error"]) for job in status["warm_jobs"]] == [(False, None), (True, None)]
    assert (status["key_names"], status["lease_count"]) == ("need_password", 1)
    assert [get(larder, path)[0] for path in PUBLIC] == [200] * 4


def test_a_new_password_in_the_file_replaces_the_old_one(start):
    larder = start(Larder("--password-file", "password", files={"password": "old"}, admin=True))
    assert get(larder, "/sign-in", Authorization=basic("old"))[0] == 303
    (larder.directory / "password").write_text("new")
    wait_until(lambda: get(larder, "/sign-in", Authorization=basic("new"))[0] == 303, "the new one is accepted")
    assert get(larder, "/sign-in", Authorization=basic("old"))[0] == 401


@pytest.fixture
def network():
    with private_network():
        yield


@pytest.mark.parametrize("password", [None, PASSWORD])
def test_a_port_that_other_hosts_can_reach_needs_a_password_from_everyone(network, in_use, password):
    larder = in_use(admin_host="0.0.0.0", password=password)
    for address in (HOST, ELSEWHERE):
        assert names_shown(larder, address=address, Host="localhost") == []
        assert names_shown(larder, address=address, Authorization=basic(PASSWORD)) == (NAMES if password else [])
