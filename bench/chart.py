"""The chart: a bar for each row, as long as snapdir's share of the peer's time."""

from html import escape

from .speed import Outcome

WIDTH, LEFT, RIGHT, TOP, STEP = 820, 250, 60, 78, 38
INK, FAINT, MET, MISSED = "#1f2328", "#656d76", "#4c9be8", "#f0a04b"


def _text(x: float, y: float, words: str, anchor: str = "start", size: int = 13, fill: str = INK) -> str:
    place = f'x="{x:.0f}" y="{y:.0f}" text-anchor="{anchor}"'
    return f'<text {place} font-size="{size}" fill="{fill}">{escape(words)}</text>'


def _line(x1: float, y1: float, x2: float, y2: float, stroke: str = INK, width: int = 1) -> str:
    return f'<path d="M{x1:.1f} {y1:.1f}L{x2:.1f} {y2:.1f}" stroke="{stroke}" stroke-width="{width}"/>'


def draw(outcomes: list[Outcome]) -> str:
    longest = max([1.1, *(max(outcome.ratios) for outcome in outcomes)])
    bottom = TOP + STEP * len(outcomes)

    def x(ratio: float) -> float:
        return LEFT + (WIDTH - LEFT - RIGHT) * ratio / longest

    key = "Bar: the median, orange if it misses the target (▼). Line: the fastest to the slowest round."
    parts = [
        '<rect width="100%" height="100%" fill="#fff"/>',
        _text(16, 26, "snapdir's time as a share of its peer's, until the data is durable", size=16),
        _text(16, 46, key, size=12, fill=FAINT),
        _text(x(1), TOP - 8, "the peer", "middle", 12, FAINT),
    ]
    for tick in (0, 0.25, 0.5, 0.75, 1):
        parts.append(_line(x(tick), TOP, x(tick), bottom, FAINT if tick == 1 else "#e1e4e8"))
        parts.append(_text(x(tick), bottom + 16, f"{tick:g}", "middle", 12, FAINT))
    for number, it in enumerate(outcomes):
        y, fill = TOP + STEP * (number + 0.5), MET if it.is_met else MISSED
        parts += [
            _text(LEFT - 10, y - 2, it.row.work, "end"),
            _text(LEFT - 10, y + 12, f"against {it.peer}", "end", 11, FAINT),
            f'<rect x="{LEFT}" y="{y - 9:.0f}" width="{x(it.ratio) - LEFT:.1f}" height="18" fill="{fill}"/>',
            _line(x(min(it.ratios)), y, x(max(it.ratios)), y, width=2),
            f'<path d="M{x(it.row.target):.1f} {y - 9:.0f}l-4 -7h8z" fill="{INK}"/>',
            _text(x(max(it.ratios)) + 6, y + 5, f"{it.ratio:.2f}"),
        ]
    size = f'width="{WIDTH}" height="{bottom + 28}" viewBox="0 0 {WIDTH} {bottom + 28}"'
    opening = f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif">'
    return "\n".join([opening, *parts, "</svg>", ""])
