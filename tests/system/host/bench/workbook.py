"""Saves the sheets of the JSON on its input as NAME.xlsx and NAME.ods, and the first as NAME.csv."""

import csv
import json
import sys

import openpyxl
from odf import opendocument, table, text

name, sheets = sys.argv[1], json.load(sys.stdin)

xlsx = openpyxl.Workbook()
xlsx.remove(xlsx.active)
ods = opendocument.OpenDocumentSpreadsheet()
for title, rows in sheets:
    in_xlsx, in_ods = xlsx.create_sheet(title), table.Table(name=title)
    for row in rows:
        in_xlsx.append(row)
        in_ods.addElement(cells := table.TableRow())
        for value in row:
            if isinstance(value, str) and value.startswith("="):
                cell = table.TableCell(formula=f"of:{value}")
            elif isinstance(value, str):
                cell = table.TableCell(valuetype="string")
                for line in value.split("\n"):
                    cell.addElement(text.P(text=line))
            elif value is None:
                cell = table.TableCell()
            else:
                cell = table.TableCell(valuetype="float", value=value)
            cells.addElement(cell)
    ods.spreadsheet.addElement(in_ods)
xlsx.save(f"{name}.xlsx")
ods.save(f"{name}.ods")

rows = sheets[0][1]
width = max(map(len, rows))
with open(f"{name}.csv", "w", encoding="utf-8", newline="") as file:
    csv.writer(file).writerows(row + [None] * (width - len(row)) for row in rows)
