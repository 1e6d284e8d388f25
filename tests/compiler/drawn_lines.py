"""How the tables of drawn calls are written."""


def each(template, names):
    return [template.replace("@@", name) for name in names.split()]


def lines(text):
    return [
        line.strip().replace(" | ", "\n").replace(" or_ ", " | ")
        for line in text.strip().splitlines()
    ]
