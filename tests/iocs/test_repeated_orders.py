"""The queue of orders that every subsystem uses."""

from iocs.orders import OrderQueue, Outcome


def test_thousands_of_repeats_end_together():
    queue = OrderQueue(print)
    orders = [queue.submit("switch", 1, "on") for _ in range(5000)]
    orders[-1].confirm()
    assert {order.outcome for order in orders} == {Outcome.CONFIRMED}
