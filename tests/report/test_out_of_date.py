"""After the ledger has changed, no command shows an old figure as current. The teachers are simulated."""

import json
import shutil

import pytest

from dal_trl.report.page import write_report
from tests import tiny
from tests.helpers import ROOT, labels_of, write_jsonl


@pytest.fixture
def withdrawn(cli, tmp_path):
    """A pool whose promise was kept, until its trusted teacher's labels were withdrawn."""
    run = shutil.copytree(ROOT / "tests/fixtures/runs-v3-pool-and-online/pool", tmp_path / "pool")
    cli("withdraw", run, "--teacher", "expert")
    return run


def test_the_report_makes_no_old_promise(withdrawn, finished_run):
    page = write_report([withdrawn]).read_text()
    assert "promise is kept" not in page
    assert "figures are out of date" in page
    assert "(out of date)" in write_report([finished_run, withdrawn], withdrawn / "both.html").read_text()


def test_the_ratings_and_the_status_are_those_of_the_ledger(withdrawn, cli):
    assert json.loads(cli("teachers", withdrawn, "--json")[1])["expert"]["votes"] == 0
    assert json.loads(cli("status", withdrawn, "--json")[1])["status"] == "stopped"


def test_the_export_says_that_the_promise_is_out_of_date(withdrawn, cli, caplog):
    cli("labels", withdrawn, "--format", "file")
    assert "any promise are out of date" in caplog.text


@pytest.mark.parametrize("version", ["runs-v1", "runs-v3"])
def test_a_saved_reward_says_when_its_labels_have_changed(version, cli, tmp_path, caplog):
    run = shutil.copytree(ROOT / "tests/fixtures" / version / "head", tmp_path / "rm")
    file = write_jsonl(tmp_path / "rows.jsonl", tiny.rows(1))
    cli("score", run, file)
    assert "out of date" not in caplog.text
    cli("withdraw", run, labels_of(run)[0]["pair_id"])
    cli("score", run, file)
    assert "out of date" in caplog.text
