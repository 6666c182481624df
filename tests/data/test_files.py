"""A file as people really save it gives what the clean file gives."""

import csv
import gzip
import io
import json

import openpyxl
import pytest
from datasets import Dataset, DatasetDict
from hypothesis import given
from hypothesis import strategies as st

from dal_trl.data.formats.columns import ReadOptions
from dal_trl.data.shapes.pairs import hold_out_prompts, read_pairs
from dal_trl.errors import InputError
from tests import tiny
from tests.helpers import write_jsonl

HEADER = ["id", "prompt", "response_a", "response_b", "category", "gold", "votes.Ann", "votes.bot"]
TABLE = [
    ["007", "Café; or “thé”?", "NA", "null", "food", "a", "a", "tie"],
    ["7", 'Two\nlines, "quoted"', " 007", "", "NA", "b", "", "b"],
    ["x", "=1+1", "1e5", "TRUE", "food", "", "b", "a"],
]
ROWS = [dict(zip(HEADER[:6], row, strict=False)) | {"votes": {"Ann": row[6] or None, "bot": row[7]}} for row in TABLE]
CLEAN = read_pairs(ROWS).records


def as_csv(rows=None, **dialect):
    text = io.StringIO()
    csv.writer(text, **{"lineterminator": "\n"} | dialect).writerows([HEADER, *TABLE] if rows is None else rows)
    return text.getvalue()


def save_xlsx(path, rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cell in (cell for row in book.active for cell in row if isinstance(cell.value, str)):
        cell.data_type = "s"
    book.save(path)
    return path


JSONL = "".join(json.dumps(row, ensure_ascii=False) + "\n" for row in ROWS)
TYPED = [[*row[:5], *({"a": " Left", "b": " b ", "tie": "Tie", "": "n/a"}[v] for v in row[5:])] for row in TABLE]
SAVED = {
    "clean.csv": as_csv().encode(),
    "bom.csv": as_csv().encode("utf-8-sig"),
    "utf16.txt": as_csv(delimiter="\t").encode("utf-16"),
    "utf16-no-mark.tsv": as_csv(delimiter="\t").encode("utf-16-be"),
    "windows.csv": as_csv(delimiter=";").replace("\n", "\r\n").encode("cp1252"),
    "mac.csv": as_csv().replace("\n", "\r").encode(),
    "sep.csv": ("sep=;\n" + as_csv(delimiter=";")).encode(),
    "title.csv": as_csv([["Votes, March"], [], HEADER, TABLE[0], [""] * 8, *TABLE[1:], []]).encode(),
    "header.csv": as_csv([[" ID", "Prompt ", "Response A", "responseB", "CATEGORY", *HEADER[5:]], *TABLE]).encode(),
    "total.csv": as_csv([[*HEADER, "n"], *TABLE, ["Total", *[""] * 7, "3"]]).encode(),
    "spelling.csv": as_csv([HEADER, *TABLE[:2], [*TABLE[2][:4], "Food.", *TABLE[2][5:]]]).encode(),
    "typed.csv": as_csv([HEADER, *TYPED]).encode(),
    "bom.jsonl": ("\n" + JSONL.replace("\n", "\r\n\r\n")).encode("utf-8-sig"),
    "utf16.jsonl": JSONL.encode("utf-16"),
    "zipped.jsonl.gz": gzip.compress(JSONL.encode(), mtime=0),
    "array.json": json.dumps(ROWS, indent=2).encode(),
    "wrapped.json": json.dumps({"data": ROWS}).encode(),
}


def test_the_clean_rows_are_read_as_written():
    assert [record.pair.id for record in CLEAN] == ["007", "7", "x"]
    assert [record.pair.response_b for record in CLEAN] == ["null", "", "TRUE"]
    assert [record.votes for record in CLEAN] == [{"Ann": 0, "bot": 0.5}, {"bot": 1}, {"Ann": 1, "bot": 0}]
    assert [(record.gold, record.pair.category) for record in CLEAN] == [(0, "food"), (1, "NA"), (None, "food")]


@pytest.mark.parametrize("name", SAVED)
def test_text_files(name, tmp_path):
    (tmp_path / name).write_bytes(SAVED[name])
    assert read_pairs(tmp_path / name).records == CLEAN


def test_xlsx_parquet_and_saved_datasets(tmp_path):
    dataset = Dataset.from_list(ROWS)
    dataset.to_parquet(tmp_path / "pool.parquet")
    dataset.save_to_disk(tmp_path / "one")
    DatasetDict(train=dataset).save_to_disk(tmp_path / "splits")
    save_xlsx(tmp_path / "pool.xlsx", [["Title"], [], HEADER, TABLE[0], [7, *TABLE[1][1:]], [], TABLE[2]])
    for name in ("pool.parquet", "one", "splits", "pool.xlsx"):
        assert read_pairs(tmp_path / name).records == CLEAN, name


def test_other_column_names_and_a_named_code_page(tmp_path):
    path = tmp_path / "pool.csv"
    path.write_bytes("Вопрос,good,bad\nПривет,да,нет\n".encode("cp1251"))
    with pytest.raises(InputError, match="line 1.*--encoding"):
        read_pairs(path)
    options = ReadOptions.from_flags(["prompt=Вопрос", "chosen=good,rejected=bad"], "cp1251")
    assert (
        read_pairs(path, options).records
        == read_pairs([{"prompt": "Привет", "chosen": "да", "rejected": "нет"}]).records
    )


def test_one_vote_a_row_is_merged_whichever_way_round():
    pair = {"id": 1, "prompt": "p", "response_a": "x", "response_b": "y"}
    swapped = pair | {"response_a": "y", "response_b": "x"}
    votes = [pair | {"annotator": "one", "vote": "a"}, swapped | {"annotator": "two", "vote": "a"}]
    (record,) = read_pairs(votes).records
    assert record.votes == {"one": 0, "two": 1}
    with pytest.raises(InputError, match="row 3: the vote of one .* conflicts"):
        read_pairs([*votes, pair | {"annotator": "one", "vote": "b"}])


def test_an_implicit_prompt_ends_at_the_last_shared_assistant_turn():
    start = "\n\nHuman: Hi\n\nAssistant: Hello\n\nHuman: Why?\n\nAssistant:"
    (record,) = read_pairs([{"chosen": f"{start} Because so", "rejected": f"{start} Because no"}]).records
    assert record.pair.prompt == start
    assert [record.pair.response_a, record.pair.response_b][int(record.label)] == " Because so"


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", "prompt,chosen\np,c\n", "row 2: a column is missing.*'prompt', 'chosen'.*--columns"),
        ("a.csv", "prompt,chosen,rejected\np,one, two,three\n", "row 2: 4 cells"),
        ("a.csv", 'prompt,chosen,rejected\np,"open,r\np,c,r\n', "row 2: a quote is not closed"),
        ("a.csv", "prompt,Prompt,chosen,rejected\np,q,c,r\n", "two columns"),
        ("a.csv", "prompt,response_a,response_b,gold\n1,x,y,a\n2,x,y,both\n", "row 3: gold: 'both' is not an answer"),
        ("a.csv", "question,response_a,response_b\nq,x,y\n", "column is missing.*'question'"),
        ("a.csv", "id,prompt,response_a,response_b\n1,p,x,y\n1,p,x,z\n", "row 3: the id '1' is already used"),
        ("a.csv", "chosen;rejected;margin\nx;y;1,234\n", "row 2: `margin`.*decimal"),
        ("a.jsonl", '{"chosen": "x", "rejected": "y"}\n{"chosen": "x"\n{"chosen": "x"}', "line 2: not valid JSON"),
        ("a.jsonl", '{"chosen": "x", "rejected": {"a": 1}}\n', "line 1: `rejected` must be text"),
        ("a.jsonl", '{"chosen": "x", "rejected": "\\ud83d"}\n', "line 1: .*half of a character"),
        ("a.jsonl", '{"chosen": "x", "rejected": "y", "n": ' + "[" * 70 + "]" * 70 + "}", "limit of 64"),
        ("a.json", "[" * 100_000, "limit of 64"),
        ("a.csv", "chosen,rejected\nx," + "y" * 16_000_001, "row 2: .*limit of 16,000,000"),
        ("a.jsonl", '{"chosen": "x", "rejected": "' + "y" * 16_000_001 + '"}', "limit of 16,000,000"),
        ("a.xlsx", "PK\x03\x04 cut short", "not a readable workbook"),
        ("a.parquet", "PAR1 cut short", "not a whole Parquet"),
    ],
    ids=lambda value: value[:24],
)
def test_what_is_ambiguous_or_broken_is_named_with_its_row(name, content, message, tmp_path):
    (tmp_path / name).write_text(content)
    with pytest.raises(InputError, match=message):
        read_pairs(tmp_path / name)


def test_a_null_response_is_skipped_and_counted(tmp_path):
    found = read_pairs(write_jsonl(tmp_path / "a.jsonl", [*tiny.rows(2), tiny.rows(3)[2] | {"chosen": None}]))
    assert found.describe()["pairs"] == 2 and found.skipped == [f"{tmp_path}/a.jsonl, line 3: a response is null"]


def test_held_out_prompts_are_apart_and_stay_put_when_the_file_grows():
    small, large = (hold_out_prompts(read_pairs(tiny.rows(count)).records, 0.2) for count in (300, 900))
    assert not {r.pair.prompt for r in large[0]} & {r.pair.prompt for r in large[1]}
    assert small[1] == large[1][: len(small[1])] and 30 < len(small[1]) < 90


TEXT = st.text(st.characters(exclude_categories=["Cs"], exclude_characters="\r\0\x1a\ufeff"), max_size=12)
PAIRS = st.lists(st.tuples(TEXT, TEXT, TEXT, st.sampled_from(["a", "b", "tie"])), min_size=1, max_size=5)


@given(
    PAIRS,
    st.sampled_from(",;\t"),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_any_text_survives_any_way_of_saving(tmp_path_factory, pairs, delimiter, encoding, line_end):
    header, table = ["id", "prompt", "response_a", "response_b", "gold"], [[f"p{n}", *p] for n, p in enumerate(pairs)]
    lines = "".join(json.dumps(dict(zip(header, row, strict=True)), ensure_ascii=False) + "\n" for row in table)
    for name, text in (("a.csv", as_csv([header, *table], delimiter=delimiter)), ("a.jsonl", lines)):
        path = tmp_path_factory.mktemp("saved") / name
        path.write_bytes(text.replace("\n", line_end).encode(encoding))
        found = [(r.pair.prompt, r.pair.response_a, r.pair.response_b, r.gold) for r in read_pairs(path).records]
        assert found == [(*pair[:3], {"a": 0, "b": 1, "tie": 0.5}[pair[3]]) for pair in pairs]


@given(st.sampled_from(sorted(SAVED)), st.integers(0, 400), st.binary(max_size=6), st.booleans())
def test_a_damaged_file_is_read_or_refused_with_its_name(tmp_path_factory, name, at, damage, cut):
    path = tmp_path_factory.mktemp("damaged") / name
    path.write_bytes(SAVED[name][:at] + damage + (b"" if cut else SAVED[name][at:]))
    try:
        assert len(read_pairs(path).records) <= 5
    except InputError as error:
        assert name in str(error)
