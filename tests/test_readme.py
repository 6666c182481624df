"""The README's Python runs, on a tiny model, and its links lead somewhere."""

import re
from importlib.util import find_spec

from trl import GRPOConfig

from dal_trl import PessimisticReward
from tests import tiny
from tests.helpers import ROOT, labels_of

README = (ROOT / "README.md").read_text(encoding="utf-8")


def test_the_diff_and_the_python_run(deep, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {
        "pool": tiny.pool(120),
        "held_out": tiny.pool(20, seed=1),
        "prompts": tiny.pool(8).select_columns("prompt"),
        "grpo_config": GRPOConfig("policy", max_steps=2, max_completion_length=4, use_cpu=True, bf16=False),
        "my_judge": lambda completions, **_: list(map(len, completions)),
    }
    blocks = re.findall(r"```(diff|python)\n(.*?)```", README, re.DOTALL)
    assert [kind for kind, _ in blocks] == ["diff", "python"]
    for kind, code in blocks:
        code = "\n".join(line[1:] for line in code.splitlines() if line[:1] != "-") if kind == "diff" else code
        exec(code.replace("google/gemma-2-2b-it", deep).replace("label_budget=2000", "label_budget=60"), names)
    assert len(labels_of("rm")) == 60
    assert PessimisticReward.from_pretrained("online").posterior.labels == len(labels_of("online")) > 0


def test_links_and_named_recipes_exist():
    for page in [ROOT / "README.md", ROOT / "recipes" / "README.md", *(ROOT / "docs").glob("*.md")]:
        text = page.read_text(encoding="utf-8")
        for target in re.findall(r"\]\((?!http|#)([^)#]+)", text):
            assert (page.parent / target).exists(), (page.name, target)
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#([^)]+)", text):
            headings = re.findall(r"^#+ (.*)", (page.parent / (target or page.name)).read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", one).lower().replace(" ", "-") for one in headings], anchor
        for module in re.findall(r"-m (recipes[\w.]+)", text):
            assert find_spec(module), (page.name, module)
