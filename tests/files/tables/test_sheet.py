"""User tables. Standards have an area of 100 per unit amount, and the unknown has 400."""

import contextlib
import re
import unicodedata

import pytest
from hypothesis import given
from hypothesis import strategies as st
from openpyxl import Workbook

import elute
from elute.files.native.toml_file import parse_method
from elute.workflows.calibration.table import read_standards
from elute.workflows.sequence.table import read_sequence
from support.chromatograms import TruePeak, write_csv


@pytest.fixture
def write_table(tmp_path):
    for name, area in (("a", 100), ("b", 1000), ("u", 400)):
        write_csv(tmp_path / f"{name}.csv", [TruePeak(40, 2, area)], duration_s=100)

    def write_text(text):
        (tmp_path / "t.csv").write_text(text, "utf-8")
        return tmp_path / "t.csv"

    return write_text


def load_entries(path):
    return [
        (entry.compound, entry.rt_s, entry.amount, entry.unit) for entry in read_standards(path)[1]
    ]


PLAIN = "file,compound,rt_s,amount,unit\na.csv,Cl,30,1,mM\nb.csv,Cl,30,10,mM\n"
STANDARDS = {
    "units in headings": "File,Compound,RT (min),Amount [mM]\na.csv,Cl,0.5,1\nb.csv,Cl,0.5,10\n",
    "synonyms": "File name;Analyte;Ret. Time / s;Conc. mM\na.csv;Cl;30;1\nb.csv;Cl;30;10,0\n",
    "a row of units": "file,compound,rt,amount\n,,min,mM\na.csv,Cl,0.5,1\nb.csv,Cl,0.5,10\n",
    "notes below": PLAIN + "\nPrepared on 3 May,,,,\nChecked by,AB\n",
    "a note in a far column": PLAIN + ",,,,,,made fresh\n",
    "a total": PLAIN + "Total,,,11,\n",
    "a repeated heading": PLAIN.replace("b.csv", "file,compound,rt_s,amount,unit\nb.csv"),
    "a comment": PLAIN.replace("b.csv", "# the top one, made fresh\nb.csv"),
    "extra columns": "lot," + PLAIN.replace("\na", "\n1.000,a").replace("\nb", "\nx,b"),
}


@pytest.mark.parametrize("text", STANDARDS.values(), ids=STANDARDS)
def test_equivalent_headings_give_the_same_standards(write_table, text):
    assert load_entries(write_table(text)) == [("Cl", 30, 1, "mM"), ("Cl", 30, 10, "mM")]


@pytest.mark.parametrize(
    ("text", "pattern"),
    [
        (PLAIN.replace("amount", "amount (µM)"), "µM and mM"),
        (PLAIN.replace(",10,", ",10%,"), "percentage.*mM"),
        (PLAIN.replace(",10,", ",#DIV/0!,"), "line 3: amount is '#DIV/0!'"),
        (PLAIN.replace("\na", "\n,,min,,\na"), "'rt_s' has min"),
        ("file,compound,amount,note\na.csv,Cl,1,x\nb.csv,Cl,2,5,x\n", "line 3.*decimal commas"),
        (PLAIN + "c.csv\n", "line 4: each row needs"),
        (PLAIN.replace(",", ";").replace(";10;", ";1.000;"), "line 3: the point in '1.000'"),
    ],
)
def test_ambiguous_cell_error_names_its_line(write_table, text, pattern):
    with pytest.raises(elute.InputError, match=pattern):
        read_standards(write_table(text))


def build_workbook(path, *sheets):
    book = Workbook()
    book.remove(book.active)
    for title, state, amounts, number_format in sheets:
        sheet = book.create_sheet(title)
        sheet.sheet_state = state
        sheet.append(["file", "compound", "amount"])
        for file, amount in zip("ab", amounts, strict=True):
            sheet.append([f"{file}.csv", "Cl", amount])
            sheet.cell(sheet.max_row, 3).number_format = number_format
    book.save(path)
    return path


def test_workbook_cells_are_read_as_displayed(tmp_path):
    hidden = ("March", "hidden", (2, 20), "0")
    visible = ("April", "visible", (0.01, 0.07), "0.0%")
    entries = load_entries(build_workbook(tmp_path / "t.xlsx", visible, hidden))
    assert [entry[2:] for entry in entries] == [(1, "%"), (7, "%")]
    quoted = ("April", "visible", (1.125, 7), '0.0"%"')
    entries = load_entries(build_workbook(tmp_path / "t.xlsx", quoted))
    assert [entry[2] for entry in entries] == [1.125, 7]
    with pytest.raises(elute.InputError, match="'April' and 'May'"):
        read_standards(build_workbook(tmp_path / "t.xlsx", visible, ("May", *visible[1:])))
    with pytest.raises(elute.InputError, match=r"'=5\*2'"):
        read_standards(build_workbook(tmp_path / "t.xlsx", ("May", "visible", (1, "=5*2"), "0")))


def test_a_row_that_may_hold_a_decimal_comma_gets_a_warning(write_table):
    table = write_table("type,name,Cl,dilution\nstd,a,1\nstd,b,10\ncheck,q,2,5\n")
    _, rows, (warning,) = read_sequence(table, ["Cl"])
    assert rows[2].preparation.dilution == 5
    assert warning.code == "other"
    assert "line 4" in warning


@pytest.mark.usefixtures("write_table")
def test_merged_cell_fills_its_rows_and_hidden_row_warns(tmp_path):
    book = Workbook()
    for row in (["type", "file", "dilution"], ["sample", "a.csv", 10], ["sample", "b.csv"]):
        book.active.append(row)
    book.active.merge_cells("C2:C3")
    book.active.row_dimensions[3].hidden = True
    book.save(tmp_path / "t.xlsx")
    sheet, rows = read_sequence(tmp_path / "t.xlsx", ["Cl"])[:2]
    assert [row.preparation.dilution for row in rows] == [10, 10]
    (warning,) = sheet.warnings
    assert warning.code == "hidden_rows"
    assert warning.endswith(" 3.")


def load_sequence_rows(
    write_table, heading, sample="sample,x,u.csv,,", compounds=("chloride",), separator=","
):
    text = f"type,name,file,{heading}\nstandard,a,a.csv,,1\nstandard,b,b.csv,,10\n{sample}\n"
    return read_sequence(write_table(text.replace(",", separator)), compounds)[1]


@pytest.mark.parametrize("cell", ["1.000", "#N/A", "#WERT!", "N/A", "NaN", "1:10", "10%"])
def test_ambiguous_dilution_does_not_default_to_1(write_table, cell):
    with pytest.raises(elute.InputError, match=f"line 4.*{cell}"):
        load_sequence_rows(
            write_table, "dilution,chloride", f"sample,x,u.csv,{cell},", separator=";"
        )


@pytest.mark.parametrize("heading", ["Dilution factor", "DF", "dilution (x)"])
def test_dilution_heading_synonyms_are_recognized(write_table, heading):
    rows = load_sequence_rows(write_table, f"{heading},chloride", "sample,x,u.csv,50,")
    assert rows[2].preparation.dilution == 50


@pytest.mark.parametrize(
    ("heading", "compound"),
    [
        ("(-)-menthol (mM)", "menthol"),
        ("(+)-menthol", "(-)-menthol"),
        ("NO2- (mM)", "NO2"),
        ("Cr(VI)", "Cr"),
        ("chlorid", "chloride"),
        ("chloride conc", "chloride"),
        ("Fe(III)", "Fe(II)"),
    ],
)
def test_misspelled_compound_heading_is_rejected(write_table, heading, compound):
    with pytest.raises(elute.InputError, match=re.escape(repr(compound))):
        load_sequence_rows(write_table, f"vial,{heading}", compounds=[compound])


@pytest.mark.parametrize("heading", ["dilusion", "Multiplier", "dilution (%)", "Sample dilution"])
def test_dilution_like_heading_is_rejected(write_table, heading):
    with pytest.raises(elute.InputError, match="'dilution'"):
        load_sequence_rows(write_table, f"{heading},chloride", "sample,x,u.csv,50,")


@pytest.mark.parametrize("name", ["(-)-menthol", "menthol", "(+)-menthol"])
def test_compounds_that_differ_only_by_a_sign_each_keep_their_column(write_table, name):
    rows = load_sequence_rows(
        write_table, f"vial,{name} (mM)", compounds=["(-)-menthol", "menthol", "(+)-menthol"]
    )
    assert rows[0].amounts == {name: (1, "mM")}


@pytest.mark.parametrize(("method_form", "table_form"), [("NFC", "NFD"), ("NFD", "NFC")])
def test_sequence_accepts_either_unicode_form_and_extra_columns(
    write_table, tmp_path, method_form, table_form
):
    method_name = unicodedata.normalize(method_form, "éthane")
    table_name = unicodedata.normalize(table_form, "éthane")
    table = write_table(
        f"name,type,file,date,{table_name}\na,std,a.csv,,1\nb,std,b.csv,,10\n"
        "# 1 well,sample,u.csv,2026-01-01,\n\nRun by AB\n"
    )
    method = parse_method(f'[[compound]]\nname = "{method_name}"\nrt_s = 40', "m")
    result = elute.run_sequence(table, method, tmp_path / "out")
    sample = result.injections[2]
    assert sample.name == "# 1 well"
    assert sample.notes == {"date": "2026-01-01"}
    assert sample.peak("éthane").amount == pytest.approx(4, rel=0.01)
    assert result.warnings[0].code == "table_part_unused"
    assert "Run by AB" in result.warnings[0]


CELLS = ["", "a.csv", "Cl", "1", "2,5", "1.000", "#N/A", "# x", "mM", "5%", '"', "std", "=1", "min"]
HEADINGS = ["rt", "rt_s", "rt (h)", "unit", "Cl (%)", "dilution", "weight (g)", "", "conc", "Cl"]


@given(
    st.lists(st.sampled_from(HEADINGS), max_size=3),
    st.lists(st.lists(st.sampled_from(CELLS), max_size=6), max_size=4),
    st.sampled_from(",;\t"),
)
def test_random_table_parses_or_raises_input_error(
    tmp_path_factory, extra_headings, rows, separator
):
    file = tmp_path_factory.getbasetemp() / "random.csv"
    for required_headings, reader in (
        (["file", "compound", "amount"], read_standards),
        (["type"], lambda path: read_sequence(path, ["Cl"])),
    ):
        file.write_text(
            "\n".join(separator.join(row) for row in [required_headings + extra_headings, *rows]),
            "utf-8",
        )
        with contextlib.suppress(elute.InputError):
            assert reader(file)[1]
