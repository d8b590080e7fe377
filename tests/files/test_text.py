import codecs

import pytest

from sadp_jax.files.text import read_text

pytestmark = pytest.mark.filterwarnings("ignore:.*is not UTF-8")
TEXT = "Füllstand [°C],µ€\n1,2\n"


def read(tmp_path, data, **options):
    path = tmp_path / "file.txt"
    path.write_bytes(data)
    return read_text(path, max_bytes=1000, **options)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_byte_order_marks(tmp_path, encoding):
    assert read(tmp_path, ("\ufeff" + TEXT).encode(encoding)) == TEXT


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r", "\r\r\n"])
def test_unmarked_encodings_and_line_ends(tmp_path, encoding, line_end):
    assert read(tmp_path, TEXT.replace("\n", line_end).encode(encoding)) == TEXT


def test_one_legacy_byte_leaves_the_rest_of_utf8_alone(tmp_path):
    assert read(tmp_path, TEXT.encode() + b"caf\xe9") == TEXT + "café"


def test_a_given_encoding_is_used(tmp_path):
    assert read(tmp_path, "уровень".encode("cp1251"), encoding="cp1251") == "уровень"


def test_padding_at_the_end_is_dropped(tmp_path):
    assert read(tmp_path, TEXT.encode() + bytes(500)) == TEXT


@pytest.mark.parametrize(
    ("data", "encoding", "cause"),
    [
        (b"", None, "is empty"),
        (codecs.BOM_UTF8 + b" \r\n", None, "is empty"),
        (b"PK\x03\x04abc", None, "xlsx"),
        (bytes(range(256)), None, "binary"),
        (b"1" * 1001, None, "too large: 1,001 bytes"),
        (b"a", "klingon", "unknown encoding 'klingon'"),
        (b"a\n\xff", "utf-8", "line 2: not valid utf-8"),
        ("a\nb".encode("utf-16")[:-1], None, "line 2: not valid utf-16"),
    ],
)
def test_refusals_name_the_file_and_the_cause(tmp_path, data, encoding, cause):
    with pytest.raises(ValueError, match=rf"file\.txt: .*{cause}"):
        read(tmp_path, data, encoding=encoding)


def test_paths_that_are_no_file(tmp_path):
    with pytest.raises(ValueError, match="absent: no such file"):
        read_text(tmp_path / "absent", max_bytes=1)
    with pytest.raises(ValueError, match="is a folder"):
        read_text(tmp_path, max_bytes=1)
