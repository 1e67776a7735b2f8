import pytest

from hil.commissioning.findings import Level, exit_status
from hil.commissioning.host import Host, judge_host, missed_share
from hil.runtime.pacing import Pacer
from tests.commissioning.checking import lines
from tests.support import FakeClock

GOOD = Host(10, {20: 9800, 90: 200}, 49, True, "performance", "#1 SMP PREEMPT_RT Debian")


def test_a_tuned_host_holds_every_rate_with_nothing_to_fix():
    found = list(judge_host(GOOD))
    assert not lines(found, Level.WARNING)
    assert "host: it held up to rate_hz = 1000" in lines(found, Level.FACT)
    assert "20 us (median), 90 us (p99), 90 us (worst)" in found[0].text


def test_stalls_rule_out_the_rates_that_they_would_break():
    found = list(judge_host(GOOD._replace(late_us={20: 9800, 1500: 60, 3000: 1})))
    verdicts = {finding.subject: finding.text.partition(":")[0] for finding in found}
    rates = ("100 Hz", "200 Hz", "500 Hz", "1000 Hz")
    assert [verdicts[rate] for rate in rates] == ["holds", "marginal", "marginal", "cannot hold"]
    assert exit_status(found) == 0


def test_a_host_that_cannot_hold_the_usual_rate_fails():
    found = list(judge_host(GOOD._replace(late_us={20: 9000, 80000: 10})))
    assert lines(found) == ["host: it held no loop rate; close other programs"]


@pytest.mark.parametrize(
    ("change", "advice"),
    [
        ({"priority": 0}, "rtprio 50"),
        ({"memory_locked": False}, "memlock unlimited"),
        ({"governor": "powersave"}, "cpupower"),
        ({"kernel": "#1 SMP PREEMPT_DYNAMIC"}, "PREEMPT_RT"),
    ],
)
def test_each_missing_setting_gets_its_advice(change, advice):
    (found,) = lines(judge_host(GOOD._replace(**change)), Level.WARNING)
    assert advice in found


def test_the_predicted_share_is_what_the_pacer_misses():
    clock, every_s, stall_s = FakeClock(), 0.2371, 0.02

    def sleep(seconds):
        clock.sleep(max(seconds, 1e-9))
        clock.sleep(max(0, stall_s - clock() % every_s))

    pacer, missed = Pacer(0.01, clock, sleep), 0
    while clock() < 100:
        missed += pacer.wait()[1]
    # A probe's first deadline falls half a millisecond into a stall, on average.
    host = GOOD._replace(seconds=100, late_us={19500: round(100 / every_s)})
    assert missed_share(host, 100) == pytest.approx(missed / 10000, rel=0.1)
