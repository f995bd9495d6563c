"""Tetris cell by cell, straight from the definitions. It shares no code with the kernels."""

import itertools

WIDTH = 10
SHAPES = {
    "I": ["####"],
    "O": ["##", "##"],
    "T": [".#.", "###"],
    "S": [".##", "##."],
    "Z": ["##.", ".##"],
    "J": ["#..", "###"],
    "L": ["..#", "###"],
}


def rotations(piece):
    """Each distinct clockwise turn, as (row, column) cells with row 0 at the bottom."""
    shape, found = SHAPES[piece], []
    while shape not in found:
        found.append(shape)
        shape = ["".join(column) for column in zip(*reversed(shape), strict=True)]
    return [
        [(r, c) for r, row in enumerate(shape[::-1]) for c, x in enumerate(row) if x == "#"]
        for shape in found
    ]


def play(board, piece, action):
    """(new board, lines, features), or None if illegal. Boards are lists of rows, floor first."""
    rotation, left = divmod(action, WIDTH)
    turns, height = rotations(piece), len(board)
    if rotation >= len(turns) or any(left + c >= WIDTH for _, c in turns[rotation]):
        return None
    cells = [(r + height, c + left) for r, c in turns[rotation]]
    while all(r > 0 and (r > height or not board[r - 1][c]) for r, c in cells):
        cells = [(r - 1, c) for r, c in cells]
    rows = [r for r, _ in cells]
    if max(rows) >= height:
        return None
    board = [[int(x or (r, c) in cells) for c, x in enumerate(row)] for r, row in enumerate(board)]
    full = [r for r, row in enumerate(board) if all(row)]
    board = [row for row in board if not all(row)] + [[0] * WIDTH for _ in full]
    eroded = len(full) * sum(r in full for r in rows)
    return board, len(full), [(min(rows) + max(rows)) / 2, eroded, *board_features(board)]


def changes(line):
    return sum(a != b for a, b in itertools.pairwise(line))


def board_features(board):
    columns = list(zip(*board, strict=True))
    cells = list(itertools.product(range(len(board)), range(WIDTH)))
    holes = [(r, c) for r, c in cells if not board[r][c] and any(columns[c][r + 1 :])]
    wells = 0
    for r, c in cells:
        walled = [1, *board[r], 1]
        if walled[c] and walled[c + 2]:
            wells += len(list(itertools.takewhile(lambda x: not x, columns[c][r::-1])))
    return [
        sum(changes([1, *row, 1]) for row in board),
        sum(changes([1, *column, 0]) for column in columns),
        len(holes),
        wells,
        sum(board[r][c] and not all(columns[c][:r]) for r, c in cells),
        len({r for r, _ in holes}),
    ]


def surface_features(tops, well):
    steps = [None if well in (c, c + 1) else tops[c + 1] - tops[c] for c in range(WIDTH - 1)]
    pairs = list(itertools.pairwise(steps))
    fits = [-1 in steps or (0, 1) in pairs, 1 in steps or (-1, 0) in pairs]
    peaks = [max(0, tops[c] - max(tops[c - 1], tops[c + 1])) for c in range(1, WIDTH - 1)]
    bumpiness, flats = sum(abs(step or 0) for step in steps), steps.count(0)
    return [bumpiness, flats == 0, flats <= 1, fits.count(False), sum(peaks)]


def dip_features(tops, well):
    others = {c: top for c, top in enumerate(tops) if c != well}
    depths = {
        c: min([4, *(max(0, others[n] - top) for n in (c - 1, c + 1) if n in others)])
        for c, top in others.items()
    }
    return [
        *(sum(min(depth, 3) == wanted for depth in depths.values()) for wanted in (1, 2, 3)),
        *(sum(depths.get(c, 0) for c in pair) for pair in [(well - 1, well + 1), (0, WIDTH - 1)]),
    ]


def extra_features(board, lines):
    tops = [max((r + 1 for r, row in enumerate(board) if row[c]), default=0) for c in range(WIDTH)]
    well, height = tops.index(min(tops)), max(tops)
    ready = sum(sum(row) == WIDTH - 1 for row in board[tops[well] :])
    holes = [(r, tops[c] - r - 1) for c in range(WIDTH) for r in range(tops[c]) if not board[r][c]]
    return [
        *(lines == count for count in (1, 2, 3, 4)),
        min(ready, 4),
        ready >= 4,
        min(well, WIDTH - 1 - well),
        well in (0, WIDTH - 1),
        height - min(tops[c] for c in (well - 1, well + 1) if 0 <= c < WIDTH),
        *surface_features(tops, well),
        *dip_features(tops, well),
        bool(holes),
        max(holes, default=(0, 0))[1],
        height**2 / 16,
        sum(tops) ** 2 / 1024,
        height * lines / 8,
        height * (ready >= 4) / 8,
    ]
