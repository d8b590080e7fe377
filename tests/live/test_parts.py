"""The relay, the schedule and the forms of readings."""

import datetime
import math
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sadp_jax.live import orders, signals
from sadp_jax.live.links import Reading, serial
from sadp_jax.live.relay import Relay
from sadp_jax.live.schema import Entry, Point


@given(st.floats(0.01, 0.99), st.floats(0, 5), st.floats(0, 5))
def test_a_relay_gives_any_duty_in_the_mean(duty, min_on, min_off):
    relay, on_time = Relay(min_on, min_off), 0.0
    for now in range(1000):
        for at, is_on in relay.plan(duty, now, 1.0):
            if is_on != relay.is_on:
                assert at - relay.since >= (min_on if relay.is_on else min_off) - 1e-6
                on_time += relay.is_on * (at - relay.since)
            relay.switch(is_on, at)
    assert on_time + relay.is_on * (1000 - relay.since) == pytest.approx(1000 * duty, abs=6)


def test_a_daily_schedule_holds_over_midnight_and_comes_again():
    file = SimpleNamespace(
        dt=1, schedule=[Entry(at="6:30", setpoints={"T": 21}), Entry(at="22:00", setpoints={"T": 17})]
    )
    given_orders, seen = orders.Orders(), []
    for day, hour in ((1, 3), (1, 7), (1, 8), (2, 7)):
        mark, value = orders.of_schedule(file, 0, datetime.datetime(2026, 3, day, hour).timestamp())["setpoint T"]
        given_orders.offer("schedule", "T", value, mark)
        seen.append(given_orders.values["T"])
        given_orders.offer("link", "T", 25 + hour)
    assert seen == [17, 21, 32, 21]


def test_each_message_is_an_order_but_a_retained_one_is_not_taken_twice():
    given_orders, seen = orders.Orders(), []
    for mark in ("first", "first", "second", ""):
        given_orders.offer("link", "mode", "manual", mark)
        seen.append(given_orders.values["mode"])
        given_orders.values["mode"] = "auto"
    assert seen == ["manual", "auto", "manual", "auto"]


@pytest.mark.parametrize(
    "raw", ["", "21,5", "2 1", "1_0", "nan", "1e999", "unavailable", "٢١", None, [1], b"1", 10**400]
)
def test_what_is_not_plainly_a_number_is_missing(raw):
    assert math.isnan(signals.Inspector().value(Point(), Reading(raw), 0).number)


def test_a_polled_reading_is_stale_once_it_has_not_changed_for_its_max_age():
    inspector, point = signals.Inspector(), Point(address="a", max_age=2.0, scale=0.5, offset=1.0)
    found = [inspector.value(point, Reading(raw), now) for now, raw in enumerate([4, 4, 4, 4, 6])]
    assert [one.fault or one.number for one in found] == [3, 3, 3, "is older than 2 s", 4]


@pytest.mark.parametrize(
    ("line", "field"),
    [("T=21.5 u=3", "T"), ("u: 3, T: 21.5", "T"), ('{"T": 21.5}', "T"), ("3,21.5", "2"), ("3\t21.5", "2")],
)
def test_the_forms_of_a_serial_line(line, field):
    assert signals.number(serial.fields(line)[field]) == 21.5
    assert serial.fields("Booting 2 of 3") == {} == serial.fields('{"T": 2')
