"""Limits on input, far above real use, so that a wrong or hostile file is refused before it fills the memory."""

FILE_BYTES = 2**30  # a file, and what a gzip file unpacks to
WORKBOOK_BYTES = 2**28  # what an xlsx file unpacks to; its cells cost far more memory than text does
WORKBOOK_CELLS = 10_000_000
XML_BYTES = 2**25
COLUMNS = 5_000
AGES = 5_000  # cells of one population
CELLS = 100_000_000  # populations times cells, and rows times columns of one file
