from importlib import metadata

import numpy as np

from dal_trl.data.shapes.pairs import read_pairs
from dal_trl.demo.pool import CAPITALS, generate_pool
from dal_trl.evaluation.metrics import hits
from tests.helpers import labels_of


def test_the_pools_answers_can_be_checked_and_length_gives_nothing_away():
    rows = generate_pool(3000)
    records = read_pairs(rows).records
    for category in {row["category"] for row in rows}:
        leads = [record.length_lead for record in records if record.pair.category == category]
        assert 0.44 < hits(np.array(leads)).mean() < 0.56, category
    for row in rows[1::6]:
        capital = next(city for country, city in CAPITALS.items() if country in row["prompt"])
        assert capital in row["chosen"] and capital not in row["rejected"]


def test_the_demo_runs_on_any_model(cli, base, tmp_path):
    small = ["--pool_size", 200, "--cost_budget", 20, "--label_budget", 60]
    code, out, _ = cli("demo", "--model_name_or_path", base, "--output_dir", tmp_path, *small)
    words = (
        "dal-trl",
        "person alone",
        "plain",
        "longer wins",
        "paired over 8",
        "simulated-facts",
        "geography",
        "report.html",
    )
    assert code == 0 and all(word in out for word in words)
    assert 20 <= len(labels_of(tmp_path)) <= 60


def test_without_its_extra_the_demo_names_it(cli, monkeypatch):
    def not_installed(name):
        raise metadata.PackageNotFoundError(name)

    monkeypatch.setattr(metadata, "files", not_installed)
    code, _, err = cli("demo")
    assert code == 2 and "`demo` extra" in err
