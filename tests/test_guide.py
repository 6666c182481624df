"""The guide's commands run as written, but for a tiny model and a smaller budget."""

import json
import re
import shlex
import subprocess
import sys
from pathlib import Path

import httpx
import pytest

from dal_trl import PessimisticReward
from tests import tiny
from tests.helpers import ROOT, labels_of, write_jsonl

SMALLER = {"tokens 256": "tokens 4", "budget 200": "budget 12", "port 5000": "port 0", "\\\n": ""}


@pytest.mark.many_processes
def test_from_raw_samples_to_a_served_reward(cli, base, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    guide = re.sub(r"(google|Qwen)/[\w.-]+", base, (ROOT / "docs" / "guide.md").read_text(encoding="utf-8"))
    for old, new in SMALLER.items():
        guide = guide.replace(old, new)
    write_jsonl(Path("prompts.jsonl"), [{"prompt": row["prompt"]} for row in tiny.rows(12)])
    Path("teachers.yaml").write_text(re.search(r"```yaml\n(.*?)```", guide, re.DOTALL)[1])
    *commands, serve, curl = map(shlex.split, "".join(re.findall(r"```bash\n(.*?)```", guide, re.DOTALL)).splitlines())
    for _, *arguments in commands:
        for _ in range(12):
            code, out, err = cli(*arguments)
            assert code == 0, err
            if "waiting_for" not in out:
                break
            for sheet in Path("rm", "tasks").glob("*.csv"):
                sheet.write_text(
                    re.sub(r'""$', '"a"', sheet.read_text(encoding="utf-8"), flags=re.M), encoding="utf-8"
                )
    assert json.loads(Path("rm", "summary.json").read_text())["status"] == "finished"
    assert {label["teacher"] for label in labels_of("rm")} == {"expert", "judge"} and Path("dpo.jsonl").read_text()
    with subprocess.Popen([sys.executable, "-m", "dal_trl", *serve[1:]], stdout=subprocess.PIPE, text=True) as server:
        try:
            url = curl[1].replace("http://127.0.0.1:5000", server.stdout.readline().split()[-1])
            served = httpx.post(url, content=curl[3], timeout=60).json()
        finally:
            server.terminate()
    expected = PessimisticReward.from_pretrained("rm", 1.0, length_weight=0).rewards(**json.loads(curl[3]))
    assert served["lower"] == pytest.approx(expected.lower.tolist(), abs=1e-4)
