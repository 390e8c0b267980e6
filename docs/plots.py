"""Draw the pictures of the benchmarks' summary from the tables that hold their figures.

python -m docs.plots
"""

from pathlib import Path

from matplotlib import pyplot

DOCS = Path(__file__).resolve().parent


def columns(page: str, *titles: str) -> dict[str, list[float]]:
    """For each row of the page's tables that have these columns, the first number in each."""
    found, text = {}, (DOCS / "benchmarks" / page).read_text(encoding="utf-8")
    for table in (block for block in text.split("\n\n") if block.startswith("|")):
        header, _, *rows = (
            [cell.strip() for cell in line.strip("|").split("|")] for line in table.splitlines()
        )
        if set(titles) <= set(header):
            for row in rows:
                cells = [row[header.index(title)].split()[0] for title in titles]
                found[row[0]] = [float(cell.replace(",", "")) for cell in cells]
    return found


def draw_ratios(name: str, rows: dict[str, list[float]], peers: list[str], label: str) -> None:
    """Each row holds our figure, and then those of the peers."""
    figure, ax = pyplot.subplots(figsize=(6.8, 1.3 + 0.27 * len(rows)), layout="constrained")
    for column, (peer, size) in enumerate(zip(peers, (9, 5), strict=True), 1):  # they may coincide
        ratios = [row[column] / row[0] for row in rows.values()]
        ax.semilogx(ratios, list(rows), "o", markersize=size, label=peer)
    ax.axvline(1, color="black", linewidth=0.8)
    ax.xaxis.set_major_formatter("{x:g}×")
    ax.set_xlabel(label)
    ax.grid(alpha=0.3)
    ax.invert_yaxis()
    figure.legend(loc="outside upper center", ncols=2)
    figure.savefig(DOCS / "figures" / name, dpi=110)


if __name__ == "__main__":
    draw_ratios(
        "saving.png",
        columns("shots.md", "100,000 shots", "Grouped", "Sorted"),
        ["PennyLane's grouping", "sorted insertion, with ideal shots"],
        "their shots over ours, for the same error",
    )
