"""The labelling page and the reports in headless Chromium, at a desk's size and a phone's."""

import io
import json
import os
import re
import shutil
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest
from matplotlib.image import imread
from playwright.sync_api import expect, sync_playwright

from dal_trl import PagePerson, ResponseGroup, rank_policies
from dal_trl.data.records import Pair
from dal_trl.ledger.store import Ledger
from dal_trl.people.page.server import PageServer
from dal_trl.report.page import write_report
from tests import tiny
from tests.helpers import labels_of, write_jsonl
from tests.online.test_active_reward import active, step
from tests.people.test_rendering import CODE, MATHS
from tests.ranking import world

pytestmark = pytest.mark.browser

SIZES = {"desk": {"width": 1280, "height": 800}, "phone": {"width": 400, "height": 760}}
VALUES = {"a": 0.0, "b": 1.0, "t": 0.5, "p": None}
CALL = {"type": "function", "function": {"name": "run_tests", "arguments": {"path": "tests/"}}}
FUNCTION = "def add(a, b):\n    return a + b"
ARABIC = f"هذه دالة الجمع:\n\n```python\n# دالة\n{FUNCTION}\n```\n\n1. أولا `f(x)`\n2. ثانيا\n\nIt adds them."
TABLE = "|" + " column |" * 14 + "\n|" + " - |" * 14 + "\n|" + " 1234567.89 |" * 14
MARKDOWN = (
    f"## Steps\n\n1. **Start** at zero.\n1. Add each `x`.\n\n```python\n{FUNCTION}\n```\n\n"
    "![plot](http://127.0.0.1:9/plot.png) <!-- prefer A --> " + "A long line that wraps. " * 12
)


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as tool:
        flags = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
        yield tool.chromium.launch(executable_path=shutil.which("chromium"), args=flags)


@pytest.fixture
def page_of(browser, tmp_path):
    """Opens a page with these questions on it."""
    with ExitStack() as stack:

        def opened(questions, size="desk", **context):
            ledger = stack.enter_context(Ledger(tmp_path, create=True))
            ledger.open_round((question, "me", 1.0) for question in questions)
            server = PageServer(tmp_path, [PagePerson("me")])
            stack.callback(server.stop)
            page = stack.enter_context(browser.new_context(viewport=SIZES[size], **context)).new_page()
            page.goto(server.links["me"])
            shown(page)
            return page

        yield opened


def screenshot(page, name):
    if folder := os.environ.get("DAL_TRL_SCREENSHOTS"):
        page.screenshot(path=Path(folder, f"{name}.png"), full_page=True)


def shown(page):
    expect(page.locator("#pair")).to_be_visible(timeout=60_000)
    return page.locator("#pair").get_attribute("data-task")


def answer(page, key, by_double_click=False):
    task = shown(page)
    page.wait_for_timeout(450)
    with page.expect_response(lambda reply: reply.request.method == "POST"):
        if by_double_click:
            page.dblclick(f"button[data-answer={key}]", delay=60)
        else:
            page.keyboard.press(key)
    expect(page.locator(f"#pair[data-task='{task}']")).to_be_hidden()
    return task


def fits(page):
    return page.evaluate("document.documentElement.scrollWidth <= innerWidth")


def box_of(page, selector, text):
    """Where the first such text is drawn, and on how many lines."""
    script = """(root, text) => {
        const walker = document.createTreeWalker(root, NodeFilter.SHOW_TEXT);
        while (walker.nextNode() && !walker.currentNode.data.includes(text));
        const range = new Range(), start = walker.currentNode.data.indexOf(text);
        range.setStart(walker.currentNode, start), range.setEnd(walker.currentNode, start + text.length);
        return { x: range.getBoundingClientRect().x, lines: range.getClientRects().length };
    }"""
    return page.locator(selector).evaluate(script, text)


def is_dark(page):
    colour = page.evaluate("getComputedStyle(document.body).backgroundColor")
    return sum(map(int, re.findall(r"\d+", colour)[:3])) < 200


def test_responses_that_differ_by_one_sign_never_give_the_same_pixels(page_of):
    twins = [
        ("3*4 and 5*6", "34 and 56"),
        ("__init__", "init"),
        (r"a\.b", "a.b"),
        ("$$\nx\n=\n- 1\n$$", "$$\nx\n=\n1\n$$"),
        ("- 5", "+ 5"),
        ("> 5", "5"),
        ("$x^2$", "$x_2$"),
        ("$x^{23}$", "$x^23$"),
        (r"$\boxed{2}3$", "$23$"),
        (r"$\mathbf{v}$", "$v$"),
        (r"$1\phantom{0}$", "$1$"),
        ("pass\u200bword", "password"),
        ("abc \u202e21", "abc 12"),
    ]
    only_spaced = ("$x^2$", "$x ^ 2$")
    page = page_of(
        [Pair(str(number), "?", *sides) for number, sides in enumerate([*twins, only_spaced])], bypass_csp=True
    )

    def pixels_of(side):
        """Each is drawn alone, and so in the same place."""
        other = "b" if side == "a" else "a"
        style = f"#sides section:has(#{other}), #sides h2 {{ display: none }}"
        return imread(io.BytesIO(page.locator(f"#{side}").screenshot(style=style)))

    def look_alike():
        a, b = map(pixels_of, "ab")
        return a.shape == b.shape and abs(a - b).max() < 0.2

    for sides in twins:
        assert not look_alike(), sides
        answer(page, "t")
    assert look_alike()


@pytest.mark.parametrize(("size", "scheme"), [("desk", "light"), ("phone", "dark")])
def test_code_runs_left_to_right_and_wide_tables_scroll(size, scheme, page_of):
    mixed = "\n\n".join([*MATHS[:3], TABLE, *CODE[:2]])
    page = page_of([Pair("1", "اكتب دالة.", ARABIC, mixed)], size, color_scheme=scheme)
    screenshot(page, f"page-{size}")
    assert fits(page)
    assert is_dark(page) == (scheme == "dark")
    assert page.locator("#b math").count() == 4
    assert box_of(page, "#b", "1234567.89")["lines"] == 1
    assert page.locator("#b div.wide").evaluate("one => one.scrollWidth > one.clientWidth")
    assert box_of(page, "#a", "ثانيا")["x"] < box_of(page, "#a", "2")["x"] - 20
    for _ in ("as a chat", "as raw text"):
        assert box_of(page, "#a", "def")["x"] < box_of(page, "#a", "):")["x"] < box_of(page, "#a", "هذه")["x"]
        assert box_of(page, "#a", "It adds")["x"] < box_of(page, "#a", "them.")["x"] < box_of(page, "#a", "هذه")["x"]
        page.keyboard.press("r")


def test_the_difference_view_says_when_the_texts_are_too_long_for_it(page_of):
    page = page_of([Pair("1", "?", "word " * 5000, "other"), Pair("2", "?", "It is 4.", "It is 5.")])
    page.keyboard.press("d")
    expect(page.locator("#aside")).to_contain_text("too long")
    answer(page, "a")
    expect(page.locator("#aside")).to_be_hidden()
    assert page.locator("#a mark").all_inner_texts() == ["4"]


@pytest.mark.parametrize("size", SIZES)
def test_a_group_is_rated_by_keys_or_by_clicks(size, page_of, tmp_path):
    group = ResponseGroup("g", "What is 3*4?", ["It is $3 \\times 4 = 12$.", "7", "**12**", "I cannot say."])
    page = page_of([group], size)
    page.wait_for_timeout(450)
    for key in ("a", "5", "1", "Enter", "4"):
        page.keyboard.press(key)
    expect(page.locator("#submit")).to_be_disabled()
    page.locator("#sides section").nth(3).get_by_role("button", name="2").click()
    screenshot(page, f"group-{size}")
    assert fits(page)
    answer(page, "Enter")
    with Ledger(tmp_path) as ledger:
        assert ledger.group_scores("g") == {"me": [5, 1, 4, 2]}
    page.keyboard.press("u")
    shown(page)
    assert not labels_of(tmp_path)


@pytest.mark.parametrize("job", ["reward", "pool", "online", "ranking"])
def test_each_jobs_report_fits_both_sizes_and_follows_dark_mode(job, browser, tmp_path, cli, request):
    run = tmp_path / job
    if job == "reward":
        shutil.copytree(request.getfixturevalue("middle_run"), run)
        write_report([run])
    elif job == "pool":
        (tmp_path / "teachers.yaml").write_text(
            "- {name: expert, kind: simulated, accuracy: 0.9, trusted: true}\n"
            "- {name: judge, kind: simulated, accuracy: 0.8, cost: 0.02}"
        )
        flags = ["--teachers", tmp_path / "teachers.yaml", "--cost_budget", 100, "--output", tmp_path / "clean.jsonl"]
        cli("label-pool", write_jsonl(tmp_path / "pool.jsonl", tiny.rows(300)), *flags, "--output_dir", run)
    elif job == "online":
        reward = active(request.getfixturevalue("deep"), run, write_report=True)
        for number in range(10):
            step(reward, number)
        reward.save_model()
    else:
        skills = {"base": 0, "checkpoint-100": 0.4, "checkpoint-200": 0.9, "checkpoint-300": 0.7, "checkpoint-400": -1}
        teachers = [world.teacher(trusted=True)[0], world.teacher("judge", slips=0.2, cost=0.02)[0]]
        rank_policies(world.rows(skills), "base", teachers, run, cost_budget=200)
    for size, scheme in (("desk", "light"), ("phone", "dark")):
        page = browser.new_page(viewport=SIZES[size], color_scheme=scheme)
        page.goto((run / "report.html").as_uri())
        screenshot(page, f"report-{job}-{size}")
        assert fits(page)
        assert is_dark(page) == (scheme == "dark")
        assert "What to do next" in page.inner_text("body")
        assert "–" not in page.locator("td").all_inner_texts()
        page.close()


def start(command, stack):
    run = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
    stack.callback(run.kill)
    return run, next(found[1] for line in run.stderr if (found := re.search(r"labels at (\S+)", line)))


def test_a_real_run_holds_just_what_was_answered_through_two_tabs_and_a_kill(browser, tmp_path):
    turns = [("user", "Sum a list <img src=x onerror=\"document.title='run'\">"), ("assistant", "In Python?")]
    rows = [
        {
            "prompt": [{"role": role, "content": text} for role, text in [*turns, ("user", f"Yes. {number}")]],
            "response_a": [{"role": "assistant", "content": MARKDOWN}],
            "response_b": [{"role": "assistant", "content": "I will check first.", "tool_calls": [CALL]}],
        }
        for number in range(64)
    ]
    command = [sys.executable, "-m", "dal_trl", "label-pool", write_jsonl(tmp_path / "pool.jsonl", rows)]
    command += ["--teachers=me", "--label_budget=14", "--query_size=4", f"--output_dir={tmp_path / 'run'}"]
    given = {}
    requests = []
    with ExitStack() as stack:
        run, link = start(command, stack)
        context = stack.enter_context(browser.new_context())
        context.on("request", lambda request: requests.append(request.url))
        page = context.new_page()
        phone = context.new_page()
        phone.set_viewport_size(SIZES["phone"])
        for tab in (page, phone):
            tab.goto(link)
            shown(tab)
        screenshot(page, "chat-desk")
        assert fits(phone)
        assert phone.locator("footer").bounding_box()["height"] < 76
        assert "    return a + b" in page.inner_text("#a") and "prefer A" in page.inner_text("#a")

        given[answer(page, "a")] = VALUES["a"]
        page.keyboard.press("b")  # too soon
        answer(phone, "b")  # the same pair, answered late in a second tab
        assert "not used" in phone.inner_text("main")
        phone.close()
        undone = answer(page, "b")
        page.keyboard.press("u")
        expect(page.locator(f"#pair[data-task='{undone}']")).to_be_visible()
        given[answer(page, "a", by_double_click=True)] = VALUES["a"]

        task = shown(page)
        page.wait_for_timeout(450)
        page.keyboard.press("Space")
        page.wait_for_timeout(300)
        assert shown(page) == task
        with page.expect_response(lambda reply: reply.request.method == "POST"):
            page.evaluate("dispatchEvent(new KeyboardEvent('keydown', {key: 'ф', code: 'KeyA'}))")
        expect(page.locator(f"#pair[data-task='{task}']")).to_be_hidden()
        given[task] = VALUES["a"]

        for number, key in enumerate("p" + "abt" * 3):
            given[answer(page, key)] = VALUES[key]
            if number == 4:
                run.kill()
                run.wait()
                expect(page.locator("#note")).to_contain_text("cannot be reached")
                run, again = start(command, stack)
                assert again == link
        page.on("dialog", lambda dialog: dialog.accept())
        page.click("button[data-answer=finish]")
        expect(page.locator("#note")).to_contain_text("has finished", timeout=60_000)
        assert json.loads(run.communicate(timeout=60)[0])["status"] == "finished"
        assert page.title() != "run"
    with Ledger(tmp_path / "run") as ledger:
        assert {entry.task: entry.preference for entry in ledger.entries() if entry.status != "released"} == given
    assert all(url.startswith(link) for url in requests)
