import pytest

from gateway.config import ConfigError, load
from gateway.devices.clearroads.library import Definition, read_library
from gateway.errors import InputError

EXPECTED = {
    "Rate": Definition("Rate", "INT", 9999),
    "Material": Definition("Material", "STRING", None),
}


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.csv", b"name,type,size\nRate,INT,9999\nMaterial,STRING,\n"),
        (
            "a.csv",
            b"\xef\xbb\xbfName;Type;Size\r\nRate;INT;9999,0\r\n;;\r\n\r\nMaterial;STRING;\r\n",
        ),
        (
            "a.csv",
            b"Rev. 3\n\nNote,Max size,DPx_Name,Data type\nx,9999,Rate,INT\n,,Material,STRING",
        ),
        ("a.txt", "name\ttype\tsize\r\n Rate \tINT\t9999\r\nMaterial\tSTRING\r\n".encode("utf-16")),
        ("a.yaml", b"- {name: Rate, type: INT, size: 9999}\n- {name: Material, type: STRING}\n"),
    ],
)
def test_a_library_reads_the_same_however_it_was_saved(tmp_path, name, content):
    (tmp_path / name).write_bytes(content)
    assert read_library(tmp_path / name) == EXPECTED


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Rate,INT,9\n", "no header row"),
        ("name,type\n", "lists no parameters"),
        ("name,type\nRate,\n", "line 2: .* no type"),
        ("name,type\nRate,INT\nRate,INT\n", "line 3: Rate is listed twice"),
        ('name,type,size\nRate,INT,"9,999"\n', "line 2: the size '9,999'"),
    ],
)
def test_a_bad_library_names_the_line_and_the_cause(tmp_path, content, message):
    (tmp_path / "a.csv").write_text(content)
    with pytest.raises(InputError, match=message):
        read_library(tmp_path / "a.csv")


def test_parameters_are_checked_against_the_library(tmp_path):
    (tmp_path / "library.csv").write_text("name,type\nSolidRate,INT\nMaterial,STRING\n")
    (tmp_path / "a.yaml").write_text(
        "id: a\nspool: {path: s}\ndevices:\n  spreader:\n    driver: clearroads\n    port: p\n"
        "    library: library.csv\n    parameters:\n"
        "      - {name: solidrate, type: INT}\n      - {name: Material, type: INT}\n"
    )
    with pytest.raises(
        ConfigError, match=r"line 9: .*did you mean `SolidRate`.*\n.*line 10: .*write STRING"
    ):
        load(tmp_path / "a.yaml")
