"""The events that the servers of golden/2/events and golden/2/table had read, by topic."""

from tests.support.mapped import Sent

MAY_1 = "2024-05-01T10:00:00Z"
MAY_2 = "2024-05-02T10:00:00Z"
MAY_3 = "2024-05-03T10:00:00Z"


def view(event_id, user, page, at=MAY_1, seconds=5):
    return {
        "id": event_id,
        "user": user,
        "page": page,
        "at": at,
        "seconds": seconds,
        "type": "view",
    }


def order(number, user, sku, count, price):
    items = [{"sku": sku, "count": count, "price": price}]
    return {"number": number, "user": user, "at": MAY_1, "items": items}


def refund(position, before, after):
    def row(amount):
        return None if amount is None else {"user": "u1", "at": MAY_1, "amount": amount}

    change = {"op": "u" if before else "c", "before": row(before), "after": row(after)}
    return Sent(change | {"source": {"lsn": position}}, {"id": 1})


def balance(user, amount, at):
    return Sent({"balance": amount, "at": at}, user)


EVENTS = {
    "golden-2-views-web": [
        view("e1", "u1", "home"),
        view("e1", "u1", "home"),
        view(2, "u1", "home"),
        view("é3", "u2", "cart"),
        view("e4", "u2", "cart", seconds=0),
        b"{broken",
    ],
    "golden-2-orders-eu": [order(1, "u1", "pen", 2, 1.5)],
    "golden-2-orders-us": [order(1, "u2", "ink", 1, 4)],
    "golden-2-refunds": [refund(10, None, 7), refund(11, 7, 5)],
}
TABLE = {
    "golden-2-clicks": [view("e1", "u1", "home", MAY_1), view("e2", "u2", "cart", MAY_2)],
    "golden-2-balances": [
        balance("u1", 10, MAY_1),
        balance("u2", 20, MAY_1),
        balance("u1", 30, MAY_2),
    ],
}
