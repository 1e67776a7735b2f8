"""The manual's example of a lab's driver, installed as a lab would install it."""

import re
import tomllib

import pytest

from tests.processes import ROOT
from tests.support import bench_data, write_files


@pytest.mark.parametrize(("scale", "status"), [(1, 0), (-1, 1)])
@pytest.mark.slow
def test_the_example_passes_the_contract_unless_its_sign_is_wrong(commands, scale, status):
    folder, page = commands.folder, (ROOT / "docs/guides/own-driver.md").read_text()
    driver, project, test = re.findall(r"```\w+\n(.*?)```", page, re.DOTALL)
    (folder / "my_lab.py").write_text(driver)
    (folder / "test_mine.py").write_text(test)
    (installed := folder / "my_lab-1.dist-info").mkdir()
    (installed / "METADATA").write_text("Name: my-lab\nVersion: 1\n")
    (installed / "entry_points.txt").write_text(
        "".join(
            f"[{group}]\n{name} = {value}\n"
            for group, points in tomllib.loads(project)["project"]["entry-points"].items()
            for name, value in points.items()
        )
    )
    device = {"driver": "text-gyro", "link": "imu", "scale": scale}
    write_files(folder, bench=bench_data({"imu": {"device": device}}))
    run = commands.python("-m", "pytest", "test_mine.py", path=folder)
    assert run.wait(120) == status, run.output
    assert ("1 failed, 4 passed" if status else "5 passed") in run.output
