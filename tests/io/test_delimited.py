import gzip

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tgc_models as tgc
from tgc_models import TGCError
from tgc_models.io.tables import read_table
from tgc_models.io.text import read_text

CLEAN = "jet_pt,n,tag\n1250.5,1,é\n-0.025,2,b\n3.0,3,b\n"
TABLE = pd.DataFrame({"jet_pt": [1250.5, -0.025, 3.0], "n": [1, 2, 3], "tag": ["é", "b", "b"]})
FORMS = {
    "clean": CLEAN,
    "gzip": gzip.compress(CLEAN.encode()),
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.rstrip(),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "padded": CLEAN.replace(",", " , "),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "excel hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "quoted decimal commas": 'jet_pt,n,tag\n"1250,5",1,é\n"-0,025",2,b\n"3,0",3,b\n',
    "header case": CLEAN.replace("jet_pt,n,tag", " Jet PT ,N,TAG"),
    "blank rows": CLEAN.replace("\n", "\n\n,,\n"),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "title": "Selected events, run 7\n\n" + CLEAN,
    "padded title": "Selected events,,\n" + CLEAN,
    "comments": "# a; b, c\n" + CLEAN.replace("b\n", "b\n# 1,2,3\n"),
    "commented header": "# made by savetxt\n# " + CLEAN,
    "index column": TABLE.to_csv(),
    "fortran": CLEAN.replace("1250.5", "1.2505D+03").replace("-0.025", "-.25d-1"),
    "decomposed accents": CLEAN.replace("é", "e\u0301"),
    "true minus": CLEAN.replace("-", "−"),
    "joined with cat": CLEAN.replace("3.0", "jet_pt,n,tag\n3.0"),
}


@pytest.mark.parametrize("form", FORMS)
def test_text_as_people_save_it(toy, form):
    read = tgc.read_events(toy.save(FORMS[form], "t.csv"), chunk_size=2)
    pd.testing.assert_frame_equal(read, TABLE, check_exact=True)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.encode("cp1252"), "line 2 is not utf-8 text.*encoding="),
        ("a;b\n1,250;2\n", "'1,250' in line 2, column 'a' may hold a decimal mark or a thousands"),
        ("a;b\n1.250;2\n", "'1.250' in line 2, column 'a' may hold a decimal mark or a thousands"),
        ("a;b\n1,5;2\n1.250;3\n", "'1.250' in line 3, column 'a', is not a number"),
        ('a,b\n1.5,2\n"1,250.5",3\n', "'1,250.5' in line 3, column 'a', is not a number"),
        ("a,b\n1,2\n3,4\n5 GeV,6\n", "'5 GeV' in line 4, column 'a', is not a number"),
        ("a,b\n1,2\n3,4\n#DIV/0!,6\n", "'#DIV/0!' in line 4, column 'a', is not a number"),
        ("a,b\n1,2\n1_0,4\n", "'1_0' in line 3"),
        ("a,b\n1,2\n3,4\n5,6,7\n8,9\n", "line 4 has 3 cells, but the header in line 1 has 2"),
        ("a,b\n1,2\n3,4\n5", "line 4 has 1 cells.*cut short"),
        ("a,b\n1,2\n,4\n", "'a' is empty, NaN or infinite in line 3"),
        ("a\nNA\n1\n", "'a' is empty, NaN or infinite in line 2"),
        ("1,2\n3,4\n", "no header was found"),
        ("a,b\nGeV,rad\n1,2\n", "lines 1 and 2 both look like the header"),
        ("a,a\n1,2\n", "repeats a"),
        ("", "it is empty"),
        (b"\x80\x04\x95", "a pickle, which is never loaded"),
        (bytes(range(256)), "not text"),
        (gzip.compress(CLEAN.encode())[:-6], "gzip stream is cut short"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_named(toy, text, message):
    with pytest.raises(TGCError, match=f"t.csv: .*{message}"):
        tgc.read_events(toy.save(text, "t.csv"))


def test_options_settle_what_is_ambiguous(toy):
    pd.testing.assert_frame_equal(tgc.read_events(toy.save(CLEAN.encode("cp1252"), "t.csv"), encoding="cp1252"), TABLE)
    assert tgc.read_events(toy.save("a;b\n1,250;2\n", "t.csv"), decimal=",").a.tolist() == [1.25]
    assert tgc.read_events(toy.save("a:b\n1:2\n", "t.csv"), delimiter=":").b.tolist() == [2]


def test_one_column_and_no_rows(toy):
    assert tgc.read_events(toy.save("Jet pT\n1,5\n2,25\n", "t.csv")).to_dict("list") == {"jet_pt": [1.5, 2.25]}
    assert tgc.read_events(toy.save("a,b\n", "t.csv")).to_dict("list") == {"a": [], "b": []}


def test_names_take_the_spelling_of_the_options_and_stay_distinct(toy):
    path = toy.save("SQRT S GE V,M,m\n1,2,3\n", "t.csv")
    assert read_table(path, columns=["m", "sqrt_s_GeV", "M"]).to_dict("list") == {"m": [3], "sqrt_s_GeV": [1], "M": [2]}
    with pytest.raises(TGCError, match=r"Unknown column 'sqrt_s'. Did you mean 'sqrt_s_ge_v'"):
        read_table(path, columns=["sqrt_s"])


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=6), st.booleans())
def test_numbers_are_read_exactly(tmp_path_factory, values, continental):
    text = "x;y\n" + "".join(f"{value!r};0.5\n" for value in values)
    path = tmp_path_factory.getbasetemp() / "exact.csv"
    path.write_text(text.replace(".", ",") if continental else text)
    np.testing.assert_array_equal(tgc.read_events(path).x, values)


def test_read_text(toy):
    assert read_text(toy.save("name = 'µ'\r\n".encode("utf-16"), "a.toml")) == "name = 'µ'\n"
    with pytest.raises(TGCError, match=r"a.toml: line 2 is not utf-8"):
        read_text(toy.save("\nname = 'µ'".encode("cp1252"), "a.toml"))
    with pytest.raises(TGCError, match=r"absent.toml: No such file"):
        read_text(toy.folder / "absent.toml")
