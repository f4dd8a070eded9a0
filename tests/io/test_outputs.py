import pandas as pd

from radcop_dask.io.outputs import write_csv


def test_text_in_a_csv_stays_text_and_numbers_stay_numbers(tmp_path):
    table = pd.DataFrame({"station": ["=1+1", "@x", 'Föhr, "Süd"', "007"], "bias": [-0.5] * 4})
    write_csv(table, tmp_path / "scores.csv")
    read = pd.read_csv(tmp_path / "scores.csv")
    assert read["station"].tolist() == ["'=1+1", "'@x", 'Föhr, "Süd"', "007"]
    assert read["bias"].tolist() == [-0.5] * 4
