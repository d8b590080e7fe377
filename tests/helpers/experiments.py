import csv

from support import DATA

FILE = DATA / "experiment_v1.toml"
TEXT = FILE.read_text(encoding="utf-8")
NAME = "=A1 [b] $x_1"


def read_csv(path):
    with open(path, encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))
