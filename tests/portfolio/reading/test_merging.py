import gzip

import pandas as pd
import pytest
from price_files import A, B, C, assert_prices, export, workbook

from jaxmoo.portfolio import read_prices

pytestmark = pytest.mark.filterwarnings("error")
QUOTES = ("Date,Open,Close,Volume", "date open close volume")


def write(folder, files):
    for name, content in files.items():
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return [folder / name for name in files]


def test_a_folder_or_a_list_with_one_ticker_in_each_file(tmp_path):
    paths = write(
        tmp_path,
        {
            "BRK.B.csv": export(*QUOTES),
            "LOW.csv.gz": gzip.compress(export("Date,Close", "date close", B[5:]).encode()),
            "SAP.xlsx": workbook(C[["open", "close"]][::2]),
            "table.txt": export("Date,Ticker,Close", "date name close", C, name="Z"),
        },
    )
    write(tmp_path, {".DS_Store": b"\0", "~$SAP.xlsx": b"\0"})
    expected = {"BRK.B": A["close"], "LOW": B["close"][5:], "SAP": C["close"][::2], "Z": C["close"]}
    for source in (tmp_path, str(tmp_path), paths, tuple(map(str, paths)), iter(paths)):
        assert_prices(read_prices(source), expected)
    assert list(read_prices(paths[::-1])) == list(expected)[::-1]


def test_a_label_that_all_files_share_names_no_asset(tmp_path):
    files = {f"{n}.csv": export("Dags,Gengi", "date close", t) for n, t in (("X", A), ("Y", B))}
    assert_prices(read_prices(write(tmp_path, files)), {"X": A["close"], "Y": B["close"]})


def test_files_of_successive_dates_are_joined_unless_they_disagree(tmp_path):
    table = pd.DataFrame({"X": A["close"], "Y": B["close"]})
    paths = write(tmp_path, {"new.csv": table[18:].to_csv(), "old.csv": table[:20].to_csv()})
    assert_prices(read_prices(paths), table)
    write(tmp_path, {"old.csv": (2 * table[:20]).to_csv()})
    with pytest.raises(ValueError, match=r"new.csv and .*old.csv give X different prices"):
        read_prices(paths)


def test_what_a_folder_loses_is_named(tmp_path):
    files = {"X.csv": export(*QUOTES) + "Total,1,2,3", "GONE.csv": QUOTES[0], "notes.md": "Hello"}
    write(tmp_path, files)
    with pytest.warns(RuntimeWarning, match="GONE.csv, which has no price") as caught:
        prices = read_prices(tmp_path)
    assert len(caught) == 1 and list(prices) == ["X"]
    assert prices.attrs["dropped"] == [
        "notes.md, which is not a CSV file or a workbook",
        "GONE.csv, which has no price",
        "X.csv, line 42, which has no date",
    ]


def test_a_faulty_file_or_none_at_all_is_an_error(tmp_path):
    for nothing in (tmp_path, []):
        with pytest.raises(ValueError, match="holds no CSV file"):
            read_prices(nothing)
    write(tmp_path, {"X.csv": export(*QUOTES), "Y.csv": export("Date,Y", "date percent")})
    with pytest.raises(ValueError, match=r"cannot read .*Y.csv: it seems to hold returns"):
        read_prices(tmp_path)
    with pytest.raises(TypeError, match="got a DataFrame"):
        read_prices([A])
