"""A picture of a network along time: one row for the impurity, and one for each functional."""

import re
from typing import Any

import numpy as np
from quimb.tensor import TensorNetwork

from ..baths.names import IF_TAG, layer_tag, line_tag, numbered
from ..common import checks
from ..tensors.lazy import meaning_of
from .layered import is_layered
from .order import LATE_TAG

_COLOURS = ["#0072B2", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#7A5195", "#8C6D31"]
_IMPURITY, _OPERATOR, _CHANNEL = "#333333", "#D55E00", "#F0E442"
_PLUMBING = {"GATE", "SIGN", "PORT", "COUPLING", "CLOSE", "TRACE", "FINAL", "INITIAL", IF_TAG}
_BETWEEN_STEPS = {"KET", "BRA", "INITIAL", "TRACE", "FINAL"}
_OPEN_LEG = re.compile(r"ket(\d*)(_in|_out)?")


def _found(tags: Any, prefix: str) -> str | None:
    return next((tag.removeprefix(prefix) for tag in tags if tag.startswith(prefix)), None)


def _step(tags: Any) -> int | None:
    number = _found(tags, "STEP")
    return int(number) if number and number.isdigit() else None


def draw(tn: TensorNetwork, *, dt: float | None = None, ax: Any = None) -> Any:
    """Draw a network, with time running to the right.

    Operators, channels, your own tensors and open legs are marked on the impurity's row. A long
    chain has one row for each flavour, which its gates link.

    Parameters
    ----------
    tn
        From `network` or `gates`.
    dt, ax
        With `dt` the axis counts time, and not steps. By default the axes are new.

    Returns
    -------
    The axes.

    Examples
    --------
    >>> ax = qif.draw(qif.network(dot, [mps], initial="up"), dt=0.1)
    """
    if not isinstance(tn, TensorNetwork):
        raise TypeError(f"tn must be a TensorNetwork, got {type(tn).__name__}")
    scale = 1.0 if dt is None else checks.positive("dt", dt)
    if is_layered(tn):
        return _draw_chain(tn, dt, ax)
    rows: dict[tuple[str, str], dict[int, bool]] = {}
    for tensor in tn:
        step, flavour = _step(tensor.tags), _found(tensor.tags, "FLAVOUR_")
        if step is not None and flavour:
            row = rows.setdefault((flavour, _found(tensor.tags, "LEAD") or "0"), {})
            row[step] = row.get(step, False) or IF_TAG in tensor.tags
    flavours = list(dict.fromkeys(flavour for flavour, _ in rows))
    rows = dict(sorted(rows.items(), key=lambda item: (flavours.index(item[0][0]), item[0][1])))
    gates = sorted({m for t in tn if "GATE" in t.tags and (m := _step(t.tags)) is not None})
    if not rows and not gates:
        raise ValueError(
            "tn has no STEP tags to lay out: use its own tn.draw(), or draw mps.on(flavour)"
        )
    steps = 1 + max([*gates, *(m for row in rows.values() for m in row)])
    ax = checks.axes(ax, figsize=(min(12.0, 4.5 + 0.3 * steps), 1.5 + 0.5 * len(rows)))
    marker = float(np.clip(0.5 * 72 * ax.figure.get_figwidth() / steps, 1.8, 10))

    above = (len(rows) + 1) // 2
    heights = [*range(above, 0, -1), *range(-1, above - len(rows) - 1, -1)]
    for k, (row, height) in enumerate(zip(rows.values(), heights)):
        colour, x = _COLOURS[k % len(_COLOURS)], (np.array(sorted(row)) + 0.5) * scale
        # Legs to outer rows lean, so that they do not hide those to inner ones.
        feet = x + 0.22 * scale * (abs(height) - 1) * (-1) ** abs(height)
        legs = np.full((len(x), 3), np.nan)
        legs[:, 0], legs[:, 1] = x, feet
        ax.plot(legs.ravel(), [height, 0, np.nan] * len(x), color=colour, lw=marker / 9, alpha=0.5)
        filled = x[[row[m] for m in sorted(row)]]
        style = {"color": colour, "ms": marker, "lw": marker / 4, "zorder": 3}
        ax.plot(filled, np.full(len(filled), height), "o-", **style)
    if gates:
        ax.plot([0, (gates[-1] + 1) * scale], [0, 0], color=_IMPURITY, lw=marker / 6)
        middles = (np.array(gates) + 0.5) * scale
        ax.plot(middles, np.zeros(len(gates)), "s", color=_IMPURITY, ms=marker)
    for step, marks in _marks(tn, gates[-1] + 1 if gates else 0).items():
        label = ", ".join(text for text, _, _ in marks)
        symbol, colour = marks[0][1:3]
        ax.plot(step * scale, 0, symbol, color=colour, mec="black", ms=max(marker, 9), zorder=5)
        box = {"boxstyle": "round,pad=0.2", "facecolor": "white", "edgecolor": "0.6"}
        side = 1 if marks[0][1] != "v" else -1
        where = step * scale, 0.45 * side
        ax.annotate(label, where, ha="center", va="center", fontsize=8, bbox=box, zorder=6)

    labels = [f"{flavour}, lead {lead}" for flavour, lead in rows]
    ax.set_yticks([*heights, 0], [*labels, "impurity"])
    for k, text in enumerate(ax.get_yticklabels()[:-1]):
        text.set_color(_COLOURS[k % len(_COLOURS)])
    ax.set(xlabel="step" if dt is None else "time", ylim=(min([*heights, 0]) - 0.7, above + 0.7))
    ax.tick_params(axis="y", length=0)
    ax.spines[["left", "right", "top"]].set_visible(False)
    return ax


def _on_lines(tn: TensorNetwork) -> dict[int, tuple[float, float, str]]:
    """The step, the height and the colour of each tensor of a long chain, by its id.

    The layers of gates share a step evenly. A functional stands beside its own line.
    """
    lines, layers = (numbered(tn.tag_map, kind) for kind in (line_tag, layer_tag))
    line_of = {tid: line for line, tag in lines.items() for tid in tn.tag_map[tag]}
    by_step: dict[int, list[list[int]]] = {}
    for tag in layers.values():
        tids = [x for x in tn.tag_map[tag] if x in line_of and "CLOSE" not in tn.tensor_map[x].tags]
        if tids:
            by_step.setdefault(_step(tn.tensor_map[tids[0]].tags) or 0, []).append(tids)
    found, baths = {}, dict[Any, int]()
    for step, own in by_step.items():
        is_gate = np.array([_BETWEEN_STEPS.isdisjoint(tn.tensor_map[x[0]].tags) for x in own])
        times = step + is_gate * np.cumsum(is_gate) / (is_gate.sum() + 1)
        for time, tid in ((time, tid) for time, tids in zip(times, own) for tid in tids):
            tags, line = tn.tensor_map[tid].tags, line_of[tid]
            found[tid] = time, float(line), _OPERATOR if "OPERATOR" in tags else _IMPURITY
            if IF_TAG in tags:
                lead = int(_found(tags, "LEAD") or 0)
                rank = baths.setdefault((line, lead), sum(x[0] == line for x in baths))
                offset = (-0.6 if 2 * line < len(lines) else 0.6) / (1 + rank)
                found[tid] = time, line + offset, _COLOURS[lead % len(_COLOURS)]
    return found


def _draw_chain(tn: TensorNetwork, dt: float | None, ax: Any) -> Any:
    tensors = _on_lines(tn)
    places = {tid: (step * (dt or 1.0), height) for tid, (step, height, _) in tensors.items()}
    steps, lines = np.max([x[:2] for x in tensors.values()], axis=0)
    ax = checks.axes(ax, figsize=(min(12.0, 4.5 + 0.4 * steps), min(10.0, 2.2 + 0.2 * lines)))
    pairs = (tids for tids in tn.ind_map.values() if len(tids) == 2 and set(tids) <= places.keys())
    links = [point for tids in pairs for point in (*(places[x] for x in tids), (np.nan, np.nan))]
    ax.plot(*np.transpose(links), color="0.6", lw=0.8)
    size = float(np.clip(150 / max(4 * steps, 2 * lines), 1.5, 6))
    for colour in dict.fromkeys(x[2] for x in tensors.values()):
        marker, scale = {_IMPURITY: ("s", 0.7), _OPERATOR: ("^", 1.6)}.get(colour, ("o", 1.3))
        points = [places[tid] for tid, x in tensors.items() if x[2] == colour]
        ax.plot(*np.transpose(points), marker, color=colour, ms=scale * size)
    ax.set(xlabel="step" if dt is None else "time", ylabel="flavour")
    ax.yaxis.get_major_locator().set_params(integer=True)
    ax.spines[["right", "top"]].set_visible(False)
    return ax


def _marks(tn: TensorNetwork, last: int) -> dict[int, list[tuple[str, str, str]]]:
    """Label, marker and colour of what sits between the steps."""
    marks: dict[int, list[tuple[str, str, str]]] = {}
    for tid, tensor in tn.tensor_map.items():
        tags, step = set(tensor.tags), _step(tensor.tags)
        if step is None:
            near = [tn.tensor_map[k].tags for ix in tensor.inds for k in tn.ind_map[ix] if k != tid]
            moments = (m + (LATE_TAG in t) for t in near if (m := _step(t)) is not None)
            step = min(moments, default=0)
        if "OPERATOR" in tags:
            number = next((tag[2:] for tag in tags if re.fullmatch(r"OP\d+", tag)), "")
            name = getattr(meaning_of(tensor), "label", None) or f"$O_{{{number}}}$"
            side = ("ket", "^") if "KET" in tags else ("bra", "v")
            marks.setdefault(step, []).append((f"{name} {side[0]}", side[1], _OPERATOR))
        elif "INITIAL" in tags and "ket_in" not in tensor.inds:
            marks.setdefault(step, []).append((r"$\rho_0$", "o", _IMPURITY))
        elif not tags & _PLUMBING:
            own = [tag for tag in tensor.tags if not tag.startswith("STEP")]
            marks.setdefault(step, []).append((own[0].lower() if own else "tensor", "D", _CHANNEL))
    cuts = {found[1] or found[2] for ix in tn.outer_inds() if (found := _OPEN_LEG.fullmatch(ix))}
    for cut in cuts:
        step = last if cut is None else 0 if cut == "_in" else int(cut)
        marks.setdefault(step, []).append(("open", "o", "white"))
    return marks
