import re
from pathlib import Path

import pytest

import tgc_models as tgc
from tgc_models.cli import analysis_file, schema
from tgc_models.io.read import TableOptions

SIGNAL, TOP, BINS = 'signal = "signal.parquet"', "version = 1", "bins = [[-1, -0.5, 0, 0.5, 1]]"
VARIABLES = '{ kind = "variables", variables = ["x"] }'


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("luminosity", "luminosty", "in channels[only]: Unknown key 'luminosty'. Did you mean 'luminosity'?"),
        ("[model]", "[modle]", "Unknown key 'modle'. Did you mean 'model'?"),
        (
            SIGNAL,
            'signal = { path = "signal.parquet", selct = "x > 0" }',
            "channels[only].signal: Unknown key 'selct'. Did you mean 'select'?",
        ),
        (BINS, 'kind = "binnd"', "in model: Unknown kind 'binnd'. Did you mean 'binned'?"),
        (BINS, 'kind = "unbinned"\nbins = 3', "bins goes with the kind binned, not unbinned"),
        (BINS, 'kind = "unbinned"', "plain variables, which the unbinned model does not take"),
        (BINS, 'bins = "many"', "model.bins must be a whole number or a list, not 'many'"),
        (BINS, "bins = [[1, 0]]", "in model: The bin edges of 'only' must be two or more increasing"),
        (BINS, "extended = False", "Write true and false in lower case"),
        ("200", '"200"', "channels[only].luminosity must be a number, not '200'"),
        ("200", "-1", "channels[only].luminosity is -1. Input should be greater than 0"),
        ("200", "nan", "must be a finite number"),
        ("200", "2,5", "Use a decimal point"),
        ("luminosity = 200", "", "in channels[only]: the key luminosity is missing"),
        ('"only"', "“only”", "Use straight quotes"),
        ("[[channels]]", "[channels]", "double brackets"),
        (TOP, "", "it has no version"),
        (TOP, "version = 2\nnew = 1", "it has version 2, and this release reads version 1. Upgrade"),
        (TOP, f'{TOP}\ncouplings = ["C"]', "in couplings: Unknown coupling 'C'. Did you mean 'c'?"),
        (TOP, f"{TOP}\nbounds.cc = [0, 1]", "in bounds: Unknown coupling 'cc'"),
        (TOP, f"{TOP}\nbounds.c = [0]", "bounds.c is [0]"),
        (TOP, f"{TOP}\nintervals.levels = [68, 95]", "intervals.levels[0]: cl is a probability"),
        (TOP, f"{TOP}\nintervals.toys = 500", 'toys goes with method = "toys"'),
        (TOP, f'{TOP}\nintervals.contours = [["c", "d"]]', "in intervals.contours: Unknown free coupling 'd'"),
        (BINS, f'{BINS}\ncouplings = ["c"]', "The key couplings belongs at the top of the file"),
        (SIGNAL, 'signal = "nothing.parquet"', "in channels[only].signal: No file matches work [1]/nothing.parquet"),
        (
            SIGNAL,
            'signal = { path = "signal.parquet", benchmarks.w.c = "1" }',
            "signal.benchmarks.w.c must be a number",
        ),
        (SIGNAL, f'{SIGNAL}\nsystematics = [{{ name = "s", up = "up.parquet" }}]', "systematics[s]: Give either"),
        ('data = "data.csv"', "", "there are no data for only"),
        ('["x"]', '["y"]', "In channel 'only': Unknown column 'y'"),
        (VARIABLES, '"learned"', "The kind learned needs the key features"),
        (VARIABLES, '"matrix_element"', "lepton_e"),
        (f"observable = {VARIABLES}", "", "has no observable"),
    ],
)
def test_a_mistake_gives_one_message_and_no_output(run, analysis, tmp_path, old, new, message):
    path = analysis((old, new)).relative_to(tmp_path)
    error = run("fit", path).error
    assert message in error
    assert str(path) in error
    assert not (path.parent / "analysis-results").exists()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le"])
def test_windows_text_reads_as_a_clean_file(analysis, encoding):
    clean = analysis_file.read(analysis(('"only"', '"μ"')))
    assert analysis_file.read(analysis(('"only"', '"μ"'), ("\n", "\r\n"), encoding=encoding)) == clean


def test_a_code_page_or_a_missing_file_is_named(run, analysis):
    assert run("fit", analysis(('"only"', '"é"'), encoding="cp1252")).error.endswith("Save the file as UTF-8.")
    assert "Cannot read absent.toml" in run("fit", "absent.toml").error


def test_every_option_of_the_readers_is_a_key():
    table_options = set(TableOptions.__annotations__) - {"features"}
    assert set(schema.Reading.model_fields) == table_options
    assert set(schema.SimulationFile.model_fields) == {"path", *table_options, *tgc.read_simulation.__kwdefaults__}


def test_every_key_is_in_the_manual():
    manual = (Path(__file__).parents[2] / "docs" / "command_line.md").read_text(encoding="utf-8")
    words = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`\n]+)`", manual))))
    tables = [each for each in vars(schema).values() if isinstance(each, type) and issubclass(each, schema.Table)]
    assert {key for table in tables for key in table.model_fields} - words == set()
