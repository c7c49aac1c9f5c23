import io
import zipfile

import pandas as pd
import pytest
from price_files import A, C, assert_prices, export, read, workbook


@pytest.mark.parametrize(
    ("header", "code_page"),
    [
        ("일자,종가,거래량", "cp949"),
        ("日期,收盘价,成交量", "gb18030"),
        ("日付,終値,出来高", "cp932"),
        ("Дата,Цена,Объём", "cp1251"),
    ],
)
def test_known_labels_show_the_code_page(header, code_page):
    prices, warning = read(export(header, "date close volume").encode(code_page))
    assert_prices(prices, {"prices": A["close"]})
    assert code_page in warning


def test_other_columns_show_the_decimal_mark():
    table = C[["close", "volume"]].round().map("{:,.0f}".format)
    assert_prices(read(table.to_csv())[0], {"prices": C["close"].round()})
    with pytest.raises(ValueError, match="set decimal"):
        read(table["close"].to_csv())


def zipped(members):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


def test_a_zip_of_one_file():
    assert_prices(read(zipped({"a.CSV": export("Date,X", "date close")}))[0], {"X": A["close"]})


def test_a_workbook_that_refers_to_a_missing_string_gets_an_ordinary_error():
    with zipfile.ZipFile(io.BytesIO(workbook(A))) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    sheet = "xl/worksheets/sheet1.xml"
    members[sheet] = members[sheet].replace(b"</row>", b'<c r="Z1" t="s"><v>999</v></c></row>', 1)
    with pytest.raises(ValueError, match="not a readable workbook"):
        read(zipped(members))


class PanicException(BaseException):
    """What a panic in Rust raises."""


@pytest.mark.parametrize(
    ("raised", "seen"), [(PanicException, ValueError), (KeyboardInterrupt, KeyboardInterrupt)]
)
def test_a_panic_is_an_ordinary_error_but_an_interrupt_is_not(raised, seen, monkeypatch):
    def fail(*_, **__):
        raise raised

    monkeypatch.setattr(pd, "read_excel", fail)
    with pytest.raises(seen):
        read(workbook(A))
