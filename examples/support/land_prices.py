"""Tokyo's yearly prices and returns, and Lucas County's yearly sales, for the wavelet studies."""

import pandas as pd

from examples.support import datasets


def tokyo_levels(folder):
    """With `level`, 100 times the log price, so that its errors are in percent."""
    table = datasets.tokyo_years(folder).drop_duplicates(["site_id", "year"])
    return table.assign(level=100 * table["log_price"])


def tokyo_returns(folder):
    """Log returns in percent (Matsuda 2014, eq. 20), at sites priced in two successive years."""
    table = tokyo_levels(folder)
    before = table[["site_id", "year", "log_price"]].assign(year=table["year"] + 1)
    table = table.merge(before, on=["site_id", "year"], suffixes=("", "_before"))
    return table.assign(ret=100 * (table["log_price"] - table["log_price_before"]))


def lucas_years(folder):
    """As `datasets.lucas`, with the year of each sale."""
    table, *names = datasets.lucas(folder)
    return table.assign(year=pd.to_datetime(table["sale_date"]).dt.year), *names
