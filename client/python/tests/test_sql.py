from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, date, datetime, timedelta, timezone
from decimal import Decimal

import numpy as np
import pytest

import weir
from weir import errors


def test_each_statement_gives_a_message_or_a_table(client):
    created, table, empty = client.execute("CREATE STREAM s (n INT); SELECT 1 AS one; SELECT 1 AS one WHERE false")
    assert created == "created stream s"
    assert table.to_pylist() == [{"one": 1}]
    assert (empty.num_rows, empty.column_names) == (0, ["one"])


def test_a_table_may_be_larger_than_grpc_takes_by_default(client):
    assert len(client.select("SELECT repeat('x', 6000000) AS x")["x"][0].as_py()) == 6_000_000


def test_warnings_are_logged(client, caplog):
    assert client.select("SELECT sum(n) / count(*) AS mean FROM (VALUES (1), (2)) AS t (n)")["mean"][0].as_py() == 1
    [record] = caplog.records
    assert (record.name, record.levelname) == ("weir", "WARNING")
    assert "the fraction is dropped" in record.message


def test_select_needs_rows(client):
    with pytest.raises(ValueError, match="use execute"):
        client.select("CREATE STREAM s (n INT)")


def test_variables_keep_their_values(client):
    def echo(value):
        return client.select("SET VARIABLE v = 0; SELECT $v AS v", variables={"v": value})["v"][0].as_py()

    same = [None, True, -(2**63), 2**63 - 1, 1.5, 1e-7, "", "it's", "\\", "\\'; DROP STREAM s; --", "žluť\n"]
    for value in [*same, date(2024, 2, 29), datetime(2024, 1, 1, 9, 0, 0, 1)]:
        assert (echo(value), type(echo(value))) == (value, type(value))
    assert (echo(np.int64(7)), echo(np.float64(0.5)), echo(Decimal("1.25"))) == (7, 0.5, 1.25)
    assert echo(datetime(2024, 1, 1, 9, tzinfo=timezone(timedelta(hours=2)))) == datetime(2024, 1, 1, 7)


def test_intervals_are_variables(client):
    def later(by):
        return client.select("SELECT TIMESTAMP '2024-01-01' + $by AS t", variables={"by": by})["t"][0].as_py()

    for by in timedelta(days=7), timedelta(minutes=-90), timedelta(days=400, microseconds=1), timedelta():
        assert later(by) == datetime(2024, 1, 1) + by
    assert later(weir.SqlLiteral("INTERVAL '1' MONTH")) == datetime(2024, 2, 1)


def test_what_is_no_literal_is_refused(client):
    with pytest.raises(TypeError, match="variable v .* list"):
        client.select("SELECT $v", variables={"v": [1]})
    with pytest.raises(ValueError, match="variable v is nan"):
        client.select("SELECT $v", variables={"v": float("nan")})
    with pytest.raises(errors.InvalidArgument, match="one literal"):
        client.select("SELECT $v", variables={"v": weir.SqlLiteral("1; SELECT 2")})


def test_static_tables_get_only_the_files_that_are_given(client, tmp_path):
    path = tmp_path / "names.csv"
    path.write_text("name\nfrom a path\n")
    sql = "CREATE TABLE {} (name TEXT) WITH (connector = 'file', path = $path)"
    with pytest.raises(errors.MissingFiles, match="names.csv") as missing:
        client.execute(sql.format("a"), variables={"path": str(path)})
    assert missing.value.paths == (str(path),)

    client.execute(sql.format("a"), variables={"path": "a.csv"}, files={"a.csv": path})
    client.execute(sql.format("b"), variables={"path": "b.csv"}, files={"b.csv": b"name\nfrom bytes\n"})
    names = client.select("SELECT name FROM a UNION ALL SELECT name FROM b ORDER BY name")["name"]
    assert names.to_pylist() == ["from a path", "from bytes"]
    with pytest.raises(errors.InvalidArgument, match="64 MiB"):
        client.execute(sql.format("c"), variables={"path": "c.csv"}, files={"c.csv": bytes(64 << 20)})


def test_scripts_apply_together_and_errors_name_their_file(client, tmp_path):
    (tmp_path / "bad.sql").write_text("CREATE QUERY q AS\nSELECT nope FROM s")
    with pytest.raises(errors.InvalidArgument, match="bad.sql:2"):
        client.execute("CREATE STREAM s (n INT)", tmp_path / "bad.sql")
    assert client.streams() == []


def test_errors_have_types(client, numbers):
    for error, sql in [
        (errors.InvalidArgument, "SELEC 1"),
        (errors.NotFound, "DROP QUERY nope"),
        (errors.AlreadyExists, "CREATE STREAM numbers (other INT)"),
        (errors.FailedPrecondition, "DROP STREAM numbers"),
        (errors.Unsupported, "CREATE QUERY total AS SELECT count(*) FROM numbers"),
    ]:
        with pytest.raises(error):
            client.execute(sql)


def test_streams_and_queries_tell_their_progress(client, clicks):
    assert (client.stream("clicks").watermark, client.query("per_minute").next_close) == (None, None)
    client.ingest("clicks", [{"ts": "1969-12-31 23:59"}, {"ts": "1970-01-01"}, {"ts": "1960-01-01"}, {"ts": "?"}])

    [stream], [query] = client.streams(), client.queries()
    assert (stream, query) == (client.stream("CLICKS"), client.query("per_minute"))
    assert (stream.accepted, stream.rejected, stream.finished, stream.detail) == (3, 1, False, "")
    assert [(column.name, column.type) for column in stream.columns] == [("ts", "TIMESTAMP")]
    assert stream.watermark == query.watermark == datetime(1970, 1, 1, tzinfo=UTC)
    assert (query.state, query.streams, query.rows, query.late) == ("running", ("clicks",), 1, 1)
    assert query.next_close == datetime(1970, 1, 1, 0, 1, tzinfo=UTC)


def test_a_watermark_before_the_year_1_is_the_earliest_datetime(client):
    client.execute("CREATE STREAM s (ts TIMESTAMP, WATERMARK FOR ts AS ts - INTERVAL '1' DAY)")
    client.ingest("s", {"ts": datetime.min})
    assert client.stream("s").watermark == datetime.min.replace(tzinfo=UTC)


def test_a_cancelled_select_is_not_taken_for_a_broken_connection(client):
    numbers = "(SELECT unnest(range(1000000)) AS n)"
    with ThreadPoolExecutor() as pool:
        endless = pool.submit(client.select, f"SELECT count(*) FROM {numbers} a, {numbers} b WHERE a.n * b.n % 7 = 3")
        while not (ids := client.select("SELECT id FROM system.selects WHERE sql NOT LIKE '%system%'")["id"]):
            assert not endless.done()
        client.execute(f"CANCEL {ids[0]}")
        with pytest.raises(errors.Cancelled):
            endless.result()
