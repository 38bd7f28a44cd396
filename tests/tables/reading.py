"""Writing small tables, and reading them back as a dict of cells."""

import io
from collections import Counter

import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq

from streamsketch.sketch.keys import fingerprint
from streamsketch.tables import TableReader, TableSettings


class Recorder:
    """Stands where a sketch would, and adds up exactly."""

    def __init__(self):
        self.sums = Counter()

    def add(self, rows, columns, values, time):
        for row, column, value in zip(rows.tolist(), columns, values.tolist(), strict=True):
            self.sums[row, column] += value

    def add_rows(self, rows, matrix, columns, time):
        for row, values in zip(rows.tolist(), matrix.tolist(), strict=True):
            for column, value in zip(columns, values, strict=True):
                self.sums[row, column] += value

    @property
    def cells(self):
        return {cell: value for cell, value in self.sums.items() if value}


def read_path(path, row="id", max_columns=None, **settings):
    for name in {"values", "ignore", "missing"} & settings.keys():
        settings[name] = tuple(settings[name].split(","))
    reader = TableReader(str(path), TableSettings(tuple(row.split(",")), **settings), max_columns)
    recorder = Recorder()
    for batch in reader.batches():
        batch.add_to(recorder)
    recorder.report = reader.report
    recorder.summary = "\n".join(reader.report.summary())
    recorder.warnings = "\n".join(reader.report.warnings)
    return recorder


def cells(*triples):
    """What a message with each (key, column, value) would add."""
    sums = Counter()
    for key, column, value in triples:
        sums[fingerprint(key), column] += value
    return {cell: value for cell, value in sums.items() if value}


def parquet(columns, **options):
    file = io.BytesIO()
    pq.write_table(pa.table(columns), file, **options)
    return file.getvalue()


def xlsx(*sheets, formats=None):
    """Sheets are named One and Two. `formats` gives cells of the last their number formats."""
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in zip(("One", "Two"), sheets, strict=False):
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    for address, number_format in (formats or {}).items():
        sheet[address].number_format = number_format
    file = io.BytesIO()
    book.save(file)
    return file.getvalue()
