import chardet
import pytest

from elute.files.source import decode_bytes, decode_label

WORDS = {
    "cp1252": ["µV", "°C", "é", "Méthanol", "Größe", "Ölsäure", "mg/m³", "µg/m³", "blanc à froid"],
    "cp1251": ["этанол", "мВ", "Время (с)", "мг/л"],
    "gbk": ["乙醇", "苯", "乙酸乙酯", "葡萄糖", "信号(mV)"],
    "cp932": ["エタノール", "保持時間", "酢酸"],
    "utf-8": ["µV", "乙醇", "é", "этанол"],
}
CASES = [(word, encoding) for encoding, words in WORDS.items() for word in words]
ROWS = "".join(f"{index / 2},{index % 17 * 1.237:.3f}\n" for index in range(9000))


@pytest.mark.parametrize(("word", "encoding"), CASES)
def test_word_decodes_in_a_table_a_trace_and_a_binary_header(word, encoding):
    standards = "file,compound,rt_s,amount\n" + f"a.csv,{word},40,1\n" * 6
    for text in (standards, f"time_s,{word}\n{ROWS}", f"{ROWS}Sample,{word}\n"):
        assert decode_bytes(text.encode(encoding)) == text
    assert decode_label(word.encode(encoding) + b"\0\xff\xfe") == word


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("heading", ["time_s,signal", "时间(s),乙醇", "\nt,µV"])
def test_unicode_decodes_with_or_without_a_byte_order_mark(encoding, heading):
    text = f"{heading}\n0.5,1.25\n1.0,1.5\n"
    assert decode_bytes(text.replace("\n", "\r\n").encode(encoding)) == text


def test_encoding_is_detected_once_for_a_file(read_text, monkeypatch):
    samples = []
    detect = chardet.detect

    def record_detection(sample, **options):
        samples.append(sample)
        return detect(sample, **options)

    monkeypatch.setattr(chardet, "detect", record_detection)
    assert read_text("时间(s),信号(mV)\n" + ROWS, "gbk").signal_unit == "mV"
    assert len(samples) == 1
