import json
import math
import socket
import threading
import time
from contextlib import ExitStack, closing, suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

import qsr_lab
from benches import write_bench
from qsr_lab.live.server import HOST, MOST_CLIENTS, MOST_ERRORS, Dialogue, Latest, serving

ESTIMATE = qsr_lab.Estimate(7, "ok", 0.08, 0.05, math.nan, *[0.001] * 16, counts=(1.0, 2.0))


class Client:
    def __init__(self, port):
        self.socket = socket.create_connection((HOST, port), timeout=60)
        self.lines = self.socket.makefile("rb")

    def ask(self, line):
        self.socket.sendall(line + b"\n")
        return self.lines.readline().decode().strip()

    def close(self):
        self.lines.close()
        self.socket.close()


def dialogue_with(estimate):
    latest = Latest()
    latest.estimate = estimate
    return Dialogue(latest)


def test_values_come_as_json_or_as_plain_numbers():
    dialogue = dialogue_with(ESTIMATE)
    assert json.loads(dialogue.answer("FETCh?")) == ESTIMATE.as_dict()
    assert dialogue.answer(":fetc? LX, lz,counts,status\r\n") == "0.08,9.91E37,1.0,2.0,ok"
    assert dialogue.answer("SYST:ERR?") == '0,"No error"'


def test_errors_queue_in_order_and_name_a_number_that_is_not_ok():
    dialogue = dialogue_with(ESTIMATE._replace(status="pupil_moved"))
    assert [dialogue.answer(line) for line in ("EXPOSURE 5", "READ? _asdict", "FETC? lx")] == [
        None,
        None,
        "0.08",
    ]
    errors = [dialogue.answer("SYST:ERR?") for _ in range(4)]
    assert [int(error.split(",")[0]) for error in errors] == [
        -113,
        -224,
        -231,
        0,
    ] and "pupil_moved" in errors[2]
    assert dialogue_with(None).answer("FETC? lx") == "9.91E37"


@pytest.mark.slow
@given(st.lists(st.text().filter(lambda line: "read?" not in line.lower()), max_size=40))
def test_any_text_gets_at_most_a_line_and_a_bounded_queue(lines):
    dialogue = dialogue_with(ESTIMATE)
    assert not any("\n" in (dialogue.answer(line) or "") for line in lines)
    assert [dialogue.answer("SYST:ERR?") for _ in range(MOST_ERRORS + 1)][-1] == '0,"No error"'


def test_read_waits_for_the_next_estimate_and_ends_with_the_run():
    with serving(0) as (latest, port):
        client, answered = Client(port), threading.Event()
        latest.publish(ESTIMATE)

        def publish():
            while not answered.wait(0.01):
                latest.publish(ESTIMATE._replace(frame=8))

        (publisher := threading.Thread(target=publish)).start()
        assert client.ask(b"READ? frame") == "8"
        answered.set()
        publisher.join()
        client.socket.sendall(b"READ?\n")
    with closing(client), suppress(ConnectionError):
        assert client.lines.readline() == b""


def test_lines_clients_and_ports_have_their_limits():
    with serving(0) as (_, port), ExitStack() as cleanup:
        clients = [cleanup.enter_context(closing(Client(port))) for _ in range(MOST_CLIENTS)]
        assert all("qsr" in client.ask(b"*IDN?") for client in clients)
        with closing(Client(port)) as extra, suppress(ConnectionError):
            assert extra.ask(b"*IDN?") == ""
        assert clients[0].ask(b"\xff" * 512 + b"*IDN?\nSYST:ERR?").startswith("-363,")
        with pytest.raises(qsr_lab.InputError, match=f"port {port}"), serving(port):
            pass


@pytest.mark.slow
def test_a_run_goes_on_beside_clients_that_never_read_or_send_garbage(tmp_path):
    with serving(0) as (_, port):
        pass
    with ExitStack() as cleanup:
        bench = write_bench(tmp_path, simulation={"paced": True})
        estimates = cleanup.enter_context(closing(qsr_lab.run(bench, serve=port)))
        next(estimates)
        deaf, garbled, good = (cleanup.enter_context(closing(Client(port))) for _ in range(3))
        deaf.socket.sendall(b"FETC?\n" * 5000)
        garbled.socket.sendall(bytes(range(256)) * 100)
        good.socket.sendall(b"READ?\n")
        time.sleep(0.1)
        seen = {estimate.frame: estimate for estimate, _ in zip(estimates, range(50), strict=False)}
        served = json.loads(good.lines.readline())
    assert list(seen) == list(range(1, 51)) and served["status"] == "ok" and served["time"].endswith("+00:00")
    assert served["lx"] == pytest.approx(0.08, abs=0.002)
