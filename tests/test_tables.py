import re

import pytest

from torch_letf.studies.recordings import read_saliency, read_scan_paths

TABLE = """xpos\typos\tfdur\tsubj\ttrial\tfixation
2.125\t4.5\t250\t1\t5\t1
3.25\t1.75\t0\t1\t5\t3
7.5\t6.125\t1200\t2\t5\t1
1.5\t2\t310\t2\t5\t2
"""
PATHS = [([[2.125, 4.5], [3.25, 1.75]], [0.25, 0]), ([[7.5, 6.125], [1.5, 2]], [1.2, 0.31])]
GRID = "1.5e-06\t0.25\t3\n0\t0.05\t1.125\n"


def each_line(change):
    return lambda text: "".join(change(line) + "\n" for line in text.splitlines())


def quoted(line):
    return ",".join(f'"{cell}"' for cell in line.replace(".", ",").split("\t"))


FORMS = {
    "clean": str,
    "commas": lambda t: t.replace("\t", ","),
    "commas and spaces": lambda t: t.replace("\t", ", "),
    "semicolons": lambda t: t.replace("\t", ";"),
    "spaces": each_line(lambda line: "  " + line.replace("\t", "   ")),
    "decimal commas": lambda t: t.replace(".", ","),
    "decimal commas and semicolons": lambda t: t.replace(".", ",").replace("\t", ";"),
    "decimal commas and spaces": lambda t: t.replace(".", ",").replace("\t", " "),
    "quoted decimal commas": each_line(quoted),
    "trailing delimiters": each_line(lambda line: line + "\t\t"),
    "windows": lambda t: t.replace("\n", "\r\n"),
    "old mac": lambda t: t.replace("\n", "\r").rstrip(),
    "capitals": str.upper,
    "blank rows": lambda t: t.replace("\n", "\n\n\t\t\n"),
    "title": lambda t: "Größe: image 1, session 2\n\n" + t,
    "comment": lambda t: t + "# the end\n",
}
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8"):
        (tmp_path / "file.dat").write_bytes(text.encode(encoding))
        return tmp_path / "file.dat"

    return save


def paths(file):
    return [(p.tolist(), d.tolist()) for p, d in read_scan_paths(file, (0, 8, 0, 8))]


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_every_form_gives_the_clean_files_result(saved, form):
    for encoding in ENCODINGS:
        assert paths(saved(form(TABLE), encoding)) == PATHS
        grid = read_saliency(saved(form(GRID), encoding))
        assert grid.tolist() == [[1.5e-6, 0.25, 3], [0, 0.05, 1.125]]


def test_columns_and_rows_can_come_in_any_order(saved):
    header, *rows = ("\t".join([*line.split("\t")[::-1], "note"]) for line in TABLE.splitlines())
    assert paths(saved("\n".join([header, *rows[::-1]]))) == PATHS


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TABLE.replace("3.25", "#N/A"), "line 3: found '#N/A'"),
        (TABLE.replace("3.25", "nan"), "line 3: found 'nan'"),
        (TABLE.replace("3.25", ""), "line 3: xpos is empty"),
        (TABLE.replace("3.25", "").replace("\t", " "), "line 3: it has 5 cells"),
        (TABLE.replace(".", ",").replace("\t", ","), "line 2: it has 8 cells"),
        (TABLE.replace("1200", "1,200"), "line 4: '1,200' and '2.125' on line 2"),
        (re.sub(r"\.\d+", "", TABLE).replace("1200", "1,200"), "line 4: '1,200' may have"),
        (TABLE.replace("\t0\t", "\t-5\t"), "line 3: fdur is -5"),
        (re.sub(r"\t(250|1200|310)", r"\t0.25", TABLE), "line 2: the longest fdur is 0.25"),
        (TABLE.replace(".", "00."), "line 2: 4 of 4 fixations lie outside"),
        (TABLE.replace("\t3\n", "\t1\n"), "line 3: line 2 has the same"),
        ("A title\n" + TABLE.replace("fdur", "time"), "line 2: no column is headed fdur;"),
        (TABLE.replace("fixation", "XPOS"), "line 1: two columns are headed xpos"),
        (TABLE.splitlines()[0], "line 1: there are no rows"),
        ("PK\3\4\0\0 and so on", "line 1: this is not a text file"),
    ],
)
def test_an_unclear_table_is_refused_with_its_file_line_and_cause(saved, text, message):
    with pytest.raises(ValueError, match=re.escape(f"file.dat, {message}")):
        paths(saved(text))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2,3\n4,5\n", "line 2: it has 2 values, but line 1 has 3"),
        ("#N/A,2,3\n4,5,6\n7,8,9\n", "line 1: found '#N/A'"),
        ("0,5,0,25\n0,75,0,05\n", "line 2: commas seem"),
        ("0,1,2,3\n5,5,5,5\n5,5,5,5\n", "line 1: the first row counts"),
        ("1,2\n3,-4\n", "line 2: found -4"),
        ("", "line 1: there are no numbers"),
    ],
)
def test_an_unclear_map_is_refused_with_its_file_line_and_cause(saved, text, message):
    with pytest.raises(ValueError, match=re.escape(f"file.dat, {message}")):
        read_saliency(saved(text))
