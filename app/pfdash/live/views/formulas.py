"""The formulas and captions of a step's select, move and weight stages, for each filter."""

from dataclasses import dataclass

from pfengine.filters.branching import Branching
from pfengine.filters.guided import Auxiliary, Guided
from pfengine.running import Run
from pfengine.summaries.stages import StagePicture

Explanation = tuple[list[str], str]  # lines of TeX, and a caption
_PARENT = r"x_{t-1}^{a_i}"
_BY_TRANSITION = rf"x_t^i \sim f(\,\cdot \mid {_PARENT})"
_CHILDREN = r"\mathbb{E}[\text{children of } j]"
_MOVES: dict[str, Explanation] = {
    "resample-move": (
        [rf"x' \sim K(\,\cdot \mid {_PARENT})", r"x_t^i \sim f(\,\cdot \mid x')"],
        "Metropolis moves K part the copies, and then the model moves each.",
    ),
    "regularised": (
        [rf"x' \approx {_PARENT} + \text{{noise}}", r"x_t^i \sim f(\,\cdot \mid x')"],
        "A little noise parts the copies, and then the model moves each.",
    ),
    "sqmc": ([_BY_TRANSITION], "Each moves as the model says, with noise from a Sobol point."),
    "rao-blackwell": (
        [r"s_t^i \sim f(\,\cdot \mid s_{t-1}^{a_i})"],
        "Only s is drawn. A Kalman filter moves the rest, whose mean is the dot.",
    ),
    "block": (
        [r"x_{t-L+1:t}^i \sim q(\,\cdot \mid x_{t-L}^{a_i}, y_{t-L+1:t})"],
        "The last L states are drawn afresh. The dot is the newest.",
    ),
}
_WEIGHTS: dict[str, Explanation] = {
    "rao-blackwell": (
        [r"W_t^i \propto V^i\, p(y_t \mid s_{0:t}^i, y_{0:t-1})"],
        "Each particle's Kalman filter says how well it foresaw y.",
    ),
    "block": (
        [r"W_t^i \propto V^i\, \frac{p(\text{block}, y_{t-L+1:t})}{q(\text{block})}"],
        "The whole block is weighted by its fit to its observations.",
    ),
}


@dataclass(frozen=True)
class Formula:
    stage: str
    lines: list[str]
    words: str
    current: bool


def stage_formulas(run: Run, step: StagePicture, stage: str) -> list[Formula]:
    t, name = step.after.t, run.filter.name
    observed = run.setup.observed[t]
    proposes = isinstance(run.filter, Guided) and observed and run.model.proposes(t)
    own_move = name in _MOVES and (step.after.resampled or name in _WEIGHTS)
    explanations = {
        "select": _select(run, step.after.resampled, observed),
        "move": _MOVES[name] if own_move else _move(proposes),
        "weight": _WEIGHTS.get(name) or _weight(proposes, observed),
    }
    return [Formula(key, *words, key == stage) for key, words in explanations.items()]


def _select(run: Run, resampled: bool, observed: bool) -> Explanation:
    if run.filter.name == "block":
        return [], "Selection goes by the weights of the states L steps back, and leaves weight V."
    if not resampled:
        return [r"a_i = i, \quad V^i = W_{t-1}^i"], "Nobody is chosen: each keeps its weight."
    if isinstance(run.filter, Auxiliary) and observed:
        lines = [rf"{_CHILDREN} \propto W_{{t-1}}^j\, \eta^j", r"V^i \propto 1 / \eta^{a_i}"]
        return lines, "The look-ahead η favours parents that suit y, and is then divided out."
    expected = rf"{_CHILDREN} = N\, W_{{t-1}}^j"
    if isinstance(run.filter, Branching):
        return [expected], "Only extreme weights branch, into weight V = 1/N. The rest keep theirs."
    return [expected, "V^i = 1 / N"], "Child i copies parent aᵢ, and all then weigh the same."


def _move(proposes: bool) -> Explanation:
    if proposes:
        lines = [rf"x_t^i \sim q(\,\cdot \mid {_PARENT}, y_t)"]
        return lines, "Each moves by a proposal q, which has seen the new observation."
    return [_BY_TRANSITION], "Each moves as the model says, with noise of its own."


def _weight(proposes: bool, observed: bool) -> Explanation:
    if not observed:
        return [r"W_t^i \propto V^i"], "Nothing was observed, so no weight changes."
    if proposes:
        ratio = rf"\dfrac{{f(x_t^i \mid {_PARENT})}}{{q(x_t^i \mid {_PARENT}, y_t)}}"
        lines = [r"W_t^i \propto V^i\, g(y_t \mid x_t^i)", rf"\qquad \times {ratio}"]
        return lines, "The likelihood g counts, and f/q makes up for the proposal."
    lines = [r"W_t^i \propto V^i\, g(y_t \mid x_t^i)"]
    return lines, "Those that explain the observation gain weight, by the likelihood g."
