from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest

import weir
from weir import errors

STREAM = "CREATE STREAM numbers (n BIGINT);"
SCRIPT = STREAM + "SET VARIABLE least = 0; CREATE QUERY big AS SELECT n FROM numbers WHERE n > $least"


def changes(plan):
    return [(step.action, step.kind, step.name) for step in plan.changes]


def test_a_script_is_planned_then_applied_then_unchanged(client):
    created = [("create", "stream", "numbers"), ("create", "query", "big")]
    plan = client.apply(SCRIPT, dry_run=True)
    assert (changes(plan), plan.applied, client.streams()) == (created, False, [])
    plan = client.apply(SCRIPT)
    assert (changes(plan), plan.applied, plan.loses_data) == (created, True, False)
    assert [step.action for step in client.apply(SCRIPT).steps] == ["none", "none"]
    assert changes(client.apply(SCRIPT, variables={"least": 5})) == [("alter", "query", "big")]


def test_losing_data_needs_force(client):
    client.apply(SCRIPT)
    client.ingest("numbers", {"n": 1})
    assert client.select("SELECT * FROM big").num_rows == 1
    assert client.apply(STREAM, prune=True, dry_run=True).loses_data
    with pytest.raises(errors.NeedsForce, match="query big") as refusal:
        client.apply(STREAM, prune=True)
    assert changes(refusal.value.plan) == [("drop", "query", "big")]
    assert len(client.queries()) == 1
    assert client.apply(STREAM, prune=True, force=True).applied
    assert client.queries() == []


def test_static_tables_need_their_files(client):
    sql = "CREATE TABLE names (name TEXT) WITH (connector = 'file', path = 'names.csv')"
    with pytest.raises(errors.MissingFiles, match="names.csv"):
        client.apply(sql)
    assert changes(client.apply(sql, files={"names.csv": b"name\nAda\n"})) == [("create", "table", "names")]


def test_a_server_without_the_call_is_said_to_be_too_old():
    def unimplemented(request, context):
        context.abort(grpc.StatusCode.UNIMPLEMENTED, "")

    def service(name, method, answer):
        return grpc.method_handlers_generic_handler(name, {method: grpc.unary_unary_rpc_method_handler(answer)})

    services = [
        service("weir.v1.Weir", "ListStreams", lambda request, context: b""),
        service("weir.v1.Statements", "Apply", unimplemented),
    ]
    old = grpc.server(ThreadPoolExecutor(1), services)
    port = old.add_insecure_port("127.0.0.1:0")
    old.start()
    try:
        with weir.Client(f"127.0.0.1:{port}") as client, pytest.raises(errors.Unsupported, match="too old"):
            client.apply(STREAM)
    finally:
        old.stop(None).wait()


def test_what_is_paused_says_so(server, client):
    client.apply(SCRIPT)
    assert (client.stream("numbers").paused, client.query("big").paused) == (False, False)
    client.execute("PAUSE QUERY big; PAUSE STREAM numbers")
    query = client.query("big")
    assert (client.stream("numbers").paused, query.paused, query.state) == (True, True, "suspended")
    with weir.Client(server.url, wait=0.2) as hasty, pytest.raises(errors.Unavailable, match="paused") as refusal:
        hasty.ingest("numbers", {"n": 1})
    assert "broke" not in str(refusal.value)
