"""Real Debezium on PostgreSQL, read with the config in `consumers/`."""

import itertools
import random
import time

import pytest

from tests.support.debezium import Connector, postgres
from tests.support.inprocess import nonzero
from tests.support.tools import ROOT, eventually

TABLES = """
CREATE TABLE customers (id int PRIMARY KEY, country text NOT NULL, note text);
CREATE TABLE orders (id serial PRIMARY KEY, customer_id int, product text NOT NULL,
                     quantity int NOT NULL, price numeric(10, 2), status text NOT NULL);
ALTER TABLE customers REPLICA IDENTITY FULL;
ALTER TABLE orders REPLICA IDENTITY FULL;
INSERT INTO customers SELECT n, 'c' || n % 4 FROM generate_series(1, 20) n;
INSERT INTO orders (customer_id, product, quantity, price, status)
    SELECT n % 25, 'p' || n % 5, n % 3 + 1, n * 1.37, 'paid' FROM generate_series(1, 40) n;
"""
JOIN = """
SELECT 'country=' || country, product, sum(quantity * price) FROM customers c
JOIN orders o ON o.customer_id = c.id WHERE status <> 'cancelled' GROUP BY 1, 2
HAVING sum(quantity * price) <> 0
"""


def statements(draw):
    for number in itertools.count(1000):
        some = f"WHERE id = (SELECT id FROM orders ORDER BY md5(id || '{number}') LIMIT 1)"
        customer, price = draw.choice([*range(1, 25), "NULL"]), draw.randrange(-500, 9999) / 100
        values = f"DEFAULT, {customer}, 'p{draw.randrange(6)}', 2, {price}, 'paid'"
        insert = f"INSERT INTO orders VALUES ({values})"
        yield draw.choice(
            [
                *[insert] * 3,
                f"UPDATE orders SET price = {draw.choice([price, price, 'NULL'])} {some}",
                f"UPDATE orders SET customer_id = {customer} {some}",
                f"UPDATE orders SET status = '{draw.choice(['paid', 'cancelled'])}' {some}",
                f"UPDATE orders SET id = -{number} {some}",
                f"UPDATE orders SET quantity = quantity + 1 WHERE customer_id = {customer}",
                f"DELETE FROM orders {some}",
                f"BEGIN; {insert}; ROLLBACK",
                f"UPDATE customers SET country = 'c{draw.randrange(5)}' WHERE id = {customer}",
                f"DELETE FROM customers WHERE id = {draw.randrange(100)}",
                f"INSERT INTO customers VALUES ({draw.randrange(25)}, 'c0') ON CONFLICT DO NOTHING",
            ]
        )


@pytest.mark.timeout(500)
def test_the_product_is_postgresqls_own_join_through_a_killed_connector(
    apache_kafka, new_service, tmp_path
):
    for table in ("customers", "orders"):
        apache_kafka.new_topic(3, f"shop.public.{table}")
    config = (ROOT / "consumers/debezium.toml").read_text("utf-8")
    service = new_service(
        "--brokers", apache_kafka.address, "--checkpoint-seconds=0.3", config=config
    )
    service.start()
    changes = statements(random.Random(0))
    with postgres() as database:
        connector = Connector(tmp_path, apache_kafka, database, "shop")

        def change_until(check):
            def step():
                database.run(";".join(itertools.islice(changes, 10)))
                time.sleep(0.1)
                return check()

            eventually(step, 150, connector.log)

        def applied():
            return service.status()["applied"]

        def killed_ahead_of_its_offset():
            """It stores offsets by its own clock. If that came in between, nothing may repeat."""
            stored = connector.offsets.read_bytes()
            before = service.client.status(fresh=True)["applied"]
            change_until(lambda: applied() > before + 40)
            connector.kill()
            is_ahead = connector.offsets.read_bytes() == stored
            if not is_ahead:
                connector.start()
            return is_ahead

        database.run(TABLES)
        try:
            connector.start()
            eventually(lambda: applied() >= 60, 150, connector.log)
            # Once the connector has stored an offset past its snapshot, more must come after that.
            change_until(
                lambda: connector.offsets.exists() and b"lsn_proc" in connector.offsets.read_bytes()
            )
            eventually(killed_ahead_of_its_offset, 150, connector.log)
            service.kill()
            connector.start()
            service.start()
            change_until(lambda: service.status()["skipped_by_reason"].get("duplicate"))
            before = applied()
            change_until(lambda: applied() > before + 300)
            exact = {(a, b): float(total) for a, b, total in database.run(JOIN)}
            assert len(exact) > 15
            eventually(
                lambda: nonzero(service.client) == pytest.approx(exact), explain=service.status
            )
            status = service.status()
            assert (status["rejected"], service.client.product().notices) == (0, ())
            assert status["skipped_by_reason"].keys() == {
                "duplicate",
                "filtered",
                "null_key",
                "tombstone",
            }
            assert service.metric("events_skipped_total") >= status["skipped"]
            database.run("TRUNCATE orders")
            assert "the table was truncated" in service.until(state="halted")["error"]
        finally:
            connector.kill()
