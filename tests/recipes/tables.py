"""Reading the tables that recipes print."""


def figures(table, row):
    line = next(line for line in table.splitlines() if line.startswith(f"| {row} |"))
    return [float(cell.split()[0]) for cell in line.split("|")[2:-1]]
