"""The README's Python runs, on a tiny model, and its links lead somewhere."""

import re

from tests import tiny
from tests.helpers import ROOT, labels_of

README = (ROOT / "README.md").read_text(encoding="utf-8")


def test_the_diff_and_the_python_run(base, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {
        "pool": tiny.pool(120),
        "held_out": tiny.pool(20, seed=1),
        "ask_expert": tiny.oracle,
        "ask_judge": tiny.oracle,
    }
    blocks = re.findall(r"```(diff|python)\n(.*?)```", README, re.DOTALL)
    assert [kind for kind, _ in blocks] == ["diff", "python", "python"]
    for kind, code in blocks:
        code = "\n".join(line[1:] for line in code.splitlines() if line[:1] != "-") if kind == "diff" else code
        exec(code.replace("google/gemma-2-2b-it", base).replace("label_budget=2000", "label_budget=60"), names)
    assert len(labels_of("rm")) == 60
    assert (names["r"].lower < names["r"].mean).all()


def test_links_and_named_recipes_exist():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        text = page.read_text(encoding="utf-8")
        for target in re.findall(r"\]\((?!http|#)([^)#]+)", text):
            assert (page.parent / target).exists(), (page.name, target)
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#([^)]+)", text):
            headings = re.findall(r"^#+ (.*)", (page.parent / (target or page.name)).read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", one).lower().replace(" ", "-") for one in headings], anchor
        for module in re.findall(r"-m (recipes[\w.]+)", text):
            assert (ROOT / f"{module.replace('.', '/')}.py").exists(), (page.name, module)
