import math
import random

import pytest

from hil.dashboard.messages import SHAPES
from hil.dashboard.run_state import MOST_EVENTS, MOST_ROWS, ROW_S, RunState
from hil.outcome import ARMED, DISARMED
from hil.telemetry.dictionary import TOPICS
from tests.dashboard.feeding import message


def feed(run_state, topic, now_s=0.0, **changes):
    run_state.take(topic, message(topic, **changes), now_s)


@pytest.fixture
def run_state():
    feed(made := RunState(), "setup")
    return made


def test_every_field_that_it_reads_is_in_the_dictionary():
    for topic, shape in SHAPES.items():
        assert set(shape.__struct_fields__) <= {field.name for field in TOPICS[topic]}


def test_values_and_limits_come_in_the_charts_units(run_state):
    wheels = {"wheel_speed_rad_s": [math.tau] * 4, "wheel_torque_nm": [-0.002] * 4}
    feed(run_state, "state", rate_rad_s=[math.radians(3), 0, math.radians(-4)], **wheels)
    news = run_state.news(0, 0.0)
    assert news["now"]["rate"] == pytest.approx([3, 0, -4, 5])
    assert news["now"]["speed"] + news["now"]["torque"] == pytest.approx([60] * 4 + [-2] * 4)
    limits = news["run"]["limits"]
    assert [limits[key][0] for key in ("speed", "torque", "rate", "timing")] == pytest.approx(
        [6000, 4, 15, 10], rel=1e-3
    )


def test_a_row_keeps_the_worst_tick_even_beside_nan(run_state):
    ticks = [(math.nan, math.nan, 0), (0.1, 9, 0.001), (7, -1, -0.003), (math.nan, 20, 0.002)]
    for seq, (error, clearance, torque) in enumerate(ticks):
        values = {"error_deg": error, "clearance_deg": clearance, "wheel_torque_nm": [torque] * 4}
        feed(run_state, "state", seq=seq, t_s=seq / 100, **values)
    feed(run_state, "state", seq=9, t_s=1.5 * ROW_S)
    news = run_state.news(0, 0.0)
    (row,) = news["rows"]
    assert (row["error"], row["clearance"], row["torque"]) == ([7], [-1], [-3] * 4)
    assert news["lost"] == 5


def test_a_page_gets_only_what_is_new_to_it(run_state):
    for topic in ("state", "event", "plan"):
        feed(run_state, topic)
    first = run_state.news(0, 0.0)
    assert len(first["plan"]) == 4 * 128
    feed(run_state, "setup", seq=1)
    feed(run_state, "plan", seq=1)
    feed(run_state, "event", text="later")
    feed(run_state, "cones")
    second = run_state.news(first["revision"], 0.0)
    assert not {"run", "plan"} & second.keys()
    assert [event.text for event in second["events"]] == ["later"]
    assert second["directions"] == [1, 0, 0]


def test_memory_is_bounded(run_state):
    for seq in range(MOST_ROWS + 50):
        feed(run_state, "state", seq=seq, t_s=float(seq))
        feed(run_state, "event", text="x" * 5000)
    news = run_state.news(0, 0.0)
    assert (len(news["rows"]), len(news["events"])) == (MOST_ROWS, MOST_EVENTS)
    assert news["rows"][-1]["t_s"] == seq - 1
    assert len(news["events"][0].text) == 1000


def test_silence_is_stale_unless_the_run_has_said_why():
    run_state = RunState()
    feed(run_state, "state")
    assert run_state.phase(0.0) == "waiting"
    feed(run_state, "setup")
    assert [run_state.phase(at_s) for at_s in (2.0, 3.1)] == ["starting", "stale"]
    feed(run_state, "state", 10.0, mode=ARMED)
    feed(run_state, "setup", 11.0, seq=1)  # other topics do not make the values fresh
    assert [run_state.phase(at_s) for at_s in (10.9, 11.1)] == ["live", "stale"]
    feed(run_state, "event", kind="idle")
    feed(run_state, "state", 20.0, seq=1, mode=DISARMED)
    assert [run_state.phase(at_s) for at_s in (22.0, 51.0)] == ["stopped", "stale"]
    feed(run_state, "state", 60.0, seq=2, mode=ARMED)  # after a reset
    assert run_state.phase(61.1) == "stale"
    feed(run_state, "result")
    assert run_state.phase(1e6) == "ended"


@pytest.mark.parametrize(
    ("topic", "changes"),
    [("setup", {"run_id": "next", "seq": 9}), ("setup", {"replay": True}), ("state", {})],
    ids=["another run", "a replay of this one", "a run whose setup was missed"],
)
def test_nothing_of_one_run_is_shown_with_the_next(run_state, topic, changes):
    for old in ("state", "event", "plan", "health", "result"):
        feed(run_state, old, seq=5)
    seen = run_state.news(0, 0.0)["revision"]
    feed(run_state, topic, **changes)
    assert "run" in run_state.news(seen, 0.0)
    news = run_state.news(0, 0.0)
    assert not any(news.get(key) for key in ("now", "rows", "events", "plan", "health", "result"))


@pytest.mark.parametrize(
    ("topic", "changes"),
    [
        ("state", {"t_s": math.nan}),
        ("state", {"mode": 7}),
        ("state", {"wheel_speed_rad_s": [1.0]}),
        ("setup", {"run_id": "next", "rate_hz": 0}),
        ("setup", {"run_id": "next", "cone_directions": [1.0]}),
        ("health", {"condition": [0]}),
        ("cones", {"directions": []}),
    ],
)
def test_a_message_that_does_not_fit_is_counted_and_changes_nothing(run_state, topic, changes):
    before = run_state.news(0, 0.0)
    feed(run_state, topic, **changes)
    assert run_state.news(0, 0.0) == before | {"ignored": 1}


def test_no_value_in_any_field_breaks_it():
    run_state, chance = RunState(), random.Random(1)
    odd = [None, math.nan, math.inf, -1, 2**64 - 1, 1e308, "x", b"x", [], [[]], {}, [1e308] * 3]
    for seq in range(3000):
        feed(run_state, "setup", seq=seq)
        topic = chance.choice(list(SHAPES))
        field = chance.choice(SHAPES[topic].__struct_fields__)
        feed(run_state, topic, **{"seq": seq, field: chance.choice(odd)})
        run_state.news(0, 0.0)
    assert 1000 < run_state.ignored < 3000
