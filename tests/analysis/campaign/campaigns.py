"""Short scenarios for campaigns, and a Dask cluster on loopback."""

import contextlib
import csv

from tests.support import scenario_data, write_files

SHORT = {
    "rate_hz": 50,
    "steps": [{"do": "hold", "duration_s": 0.5}],
    "checks": {"max_final_error_deg": 1},
}
TRACKER = {"key": "truth.tracker_misalignment_deg", "min": 0, "max": 2}  # past 1, the run fails


def write(folder, *dispersions, bench=None, **changes):
    folder.mkdir(exist_ok=True)
    return write_files(
        folder, scenario_data({**SHORT, "dispersions": list(dispersions), **changes}), bench
    )


def rows(folder):
    with (folder / "runs.csv").open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


@contextlib.contextmanager
def cluster(workers):
    from distributed import LocalCluster

    with LocalCluster(
        host="127.0.0.1",
        n_workers=workers,
        threads_per_worker=1,
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        worker_dashboard_address=None,
    ) as started:
        yield started
