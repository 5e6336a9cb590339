"""The report's sections on the decompositions, which differ only in their titles and methods."""

from collections.abc import Callable, Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bidsbayes.analyses.components.convsparse import ConvsparseSettings
from bidsbayes.analyses.components.facts import ComponentFacts, Decomposition, DecompositionFacts
from bidsbayes.analyses.components.shiftnmf import ShiftnmfSettings
from bidsbayes.analyses.components.smoothsparse import SmoothsparseSettings
from bidsbayes.analyses.components.sparse import SparseSettings
from bidsbayes.common.arrays import FloatArray
from bidsbayes.outputs.names import Key
from bidsbayes.outputs.stored import Stored
from bidsbayes.report.blocks import Block, Folded, Picture, Table, in_words, plural
from bidsbayes.report.brain import DIVERGING, Brain, Layer
from bidsbayes.report.figures import BLUE, GREY, encode, panels, short
from bidsbayes.report.section import Headline, Section

_DRAWN = 20  # components
_UNFOLDED = 2  # of the strongest, beside those that follow a condition
_TABULATED = 8  # conditions


def _decomposition(stored: Stored) -> Decomposition:
    return stored.facts(DecompositionFacts).decomposition


def _link(component: ComponentFacts) -> str:
    """How a component follows its conditions, with the sign."""
    correlations = component.conditions or {}
    parts = []
    for name in component.task_related:
        direction = "rises" if correlations[name] > 0 else "falls"
        parts.append(f"{direction} with {name} (r = {correlations[name]:.2f})")
    return in_words(parts)


def headlines(stored: Stored) -> list[Headline]:
    decomposition = _decomposition(stored)
    components = decomposition.components
    explained = sum(component.variance_explained for component in components)
    net = " beyond what noise would give" if decomposition.net_of_noise else ""
    text = f"Explained: {explained:.1%} of the variance{net}."
    for number, component in enumerate(components, 1):
        if component.task_related:
            text += f" Component {number} {_link(component)}."
    return [Headline(plural(len(components), "component"), text)]


def _strongest(correlations: Mapping[str, float]) -> str:
    name = max(correlations, key=lambda other: abs(correlations[other]))
    return f"{correlations[name]:.2f} ({short(name, 20)})"


def _correlation_cells(component: ComponentFacts) -> list[tuple[str, str]]:
    """The heading and the text of each of a component's correlations in the table."""
    conditions = list((component.conditions or {}).items())[:_TABULATED]
    cells = [(short(name), f"{correlation:.2f}") for name, correlation in conditions]
    if component.motion:
        cells.append(("Motion", _strongest(component.motion)))
    if component.physiology:
        cells.append(("Physiology", _strongest(component.physiology)))
    return cells


def _table(components: list[ComponentFacts]) -> Table:
    headings = [heading for heading, _ in _correlation_cells(components[0])]
    rows = [
        [number, f"{component.variance_explained:.2%}", *(text for _, text in _correlation_cells(component))]
        for number, component in enumerate(components, 1)
    ]
    caption = (
        "Each time course's correlation with each condition, and its strongest with any nuisance column; columns "
        "that were removed first give about 0."
    )
    return Table("", caption if headings else "", ["Component", "Variance", *headings], rows)


def _strip_axes(figure: Figure, left: float, width: float) -> Axes:
    height = figure.get_figheight()
    return figure.add_axes((left, 0.25 / height, width, 0.7 / height), facecolor="black")


def _label_strip(axes: Axes, unit: str) -> None:
    axes.set(yticks=[], xticks=np.linspace(0, axes.dataLim.x1, 3))
    axes.xaxis.set_major_formatter(f"{{x:.3g}} {unit}")
    axes.tick_params(colors="#c8c8c8", labelsize=7.5)


def _draw_course(figure: Figure, course: FloatArray, interval: float) -> None:
    """The time course and its spectrum, in the strip below the slices."""
    in_time = _strip_axes(figure, left=0.03, width=0.62)
    in_time.plot(interval * np.arange(len(course)), course, color="#8ecbff", linewidth=0.8)
    _label_strip(in_time, "s")
    frequencies = np.fft.rfftfreq(len(course), interval)
    power = np.abs(np.fft.rfft(course)) ** 2
    spectrum = _strip_axes(figure, left=0.7, width=0.27)
    spectrum.plot(frequencies[1:], power[1:], color="#ffb55c", linewidth=0.8)
    _label_strip(spectrum, "Hz")


def _loading_layer(values: FloatArray) -> Layer:
    limit = np.percentile(np.abs(values), 99.8) or np.abs(values).max() or 1
    opacity = np.clip(2.5 * np.abs(values) / limit - 0.5, 0, 1)
    return Layer(values, DIVERGING, (-limit, limit), "Loading (voxel sds)", opacity)


def _filter_layer(filters: FloatArray) -> Layer:
    """The size of (lags, voxels) filters. One that oscillates has no sign to show."""
    size = np.linalg.norm(filters, axis=0)
    low, high = np.percentile(size, [70, 99.8])
    high = max(high, low + 1e-6)
    opacity = np.clip(2 * (size - low) / (high - low), 0, 1)
    return Layer(size, "inferno", (0, high), "Filter's size (voxel sds)", opacity)


class _Gallery:
    """Draws the components of one result, whose files it reads once."""

    def __init__(self, stored: Stored) -> None:
        facts = stored.facts(DecompositionFacts)
        self._stored = stored
        self._brain = Brain(stored)
        self._decomposition = facts.decomposition
        self._scale = facts.scale
        self._maps = stored.map(Key(suffix="components"))
        self._courses = np.array(list(stored.table(Key(suffix="mixing")).values()), float)
        self._delays = stored.map(Key("delay")) if stored.has(Key("delay")) else None

    def _strength(self, index: int) -> Layer:
        filters = Key("filter", component=str(index + 1))
        if self._stored.has(filters):
            return _filter_layer(self._stored.map(filters) / self._scale)
        return _loading_layer(self._maps[index] / self._scale)

    def picture(self, index: int) -> Picture:
        component = self._decomposition.components[index]
        title = f"Component {index + 1}: {component.variance_explained:.2%} of the variance"
        if component.task_related:
            title += f", {_link(component)}"
        caption = (
            "Its map, time course and spectrum; a network is compact and slow, and an artefact lies at edges or is "
            "spiky."
        )
        strength = self._strength(index)
        opacity = np.asarray(strength.opacity)
        rows = [[strength]]
        if self._delays is not None and self._decomposition.delay_range:
            least, most = self._decomposition.delay_range
            rows.append([Layer(self._delays[index], "hsv", (least, most), "Delay (s)", opacity)])
            caption += " The delays fade where the loading is too weak to tell."

        def below(figure: Figure) -> None:
            _draw_course(figure, self._courses[index], self._decomposition.sampling_interval)

        return Picture(title, caption, self._brain.draw(*rows, interest=opacity**2, count=10, below=below))


def results(stored: Stored) -> list[Block]:
    components = _decomposition(stored).components
    gallery = _Gallery(stored)
    blocks: list[Block] = [_table(components)]
    folded = []
    for index, component in enumerate(components[:_DRAWN]):
        if index < _UNFOLDED or component.task_related:
            blocks.append(gallery.picture(index))
        else:
            folded.append(gallery.picture(index))
    if folded:
        blocks.append(Folded(plural(len(folded), "more component"), folded))
    return blocks


def checks(stored: Stored) -> list[Block]:
    decomposition = _decomposition(stored)
    objective = decomposition.objective
    weights = decomposition.cycle_weights
    figure, (left, right) = panels(1, 2, 1.9, left=0.9)
    left.plot(np.arange(1, len(objective) + 1), objective - objective[-1], color=BLUE)
    left.set(xlabel="Sweep", ylabel="Objective minus its last")
    caption = "The objective should level off."
    if weights is None:
        right.remove()
    else:
        right.bar(np.arange(1, len(weights) + 1), weights, color=GREY)
        right.set(xlabel="Cycle", ylabel="Weight")
        caption += " Noisy cycles get less weight."
    return [Picture("Convergence", caption, encode(figure))]


def _on_noise(decomposition: Decomposition) -> list[str]:
    if not decomposition.net_of_noise:
        return []
    return ["The variance explained is net of what the same fit explains in noise that no voxels share."]


def _on_links(decomposition: Decomposition) -> list[str]:
    # A result that is not net of noise is from release 0.1.0, whose links had no test either.
    if not decomposition.net_of_noise or not decomposition.components[0].conditions:
        return []
    return ["A component was linked to a condition only if it beat time-shifted designs (p < 0.01)."]


def _sparse_methods(stored: Stored) -> list[str]:
    decomposition = _decomposition(stored)
    posterior = stored.settings.of(SparseSettings).posterior
    model = (
        "Prewhitened, variance-normalised data were decomposed by variational Bayes into at most "
        f"{decomposition.offered} maps that are sparse in a sym4 wavelet basis (Roussos et al., 2012), with a "
        f"{posterior} posterior."
    )
    return [model, *_on_links(decomposition)]


def _smoothsparse_methods(stored: Stored) -> list[str]:
    decomposition = _decomposition(stored)
    penalised = stored.settings.of(SmoothsparseSettings).penalise
    model = (
        f"Variance-normalised data were factorised into {decomposition.offered} components with penalties for "
        f"sparsity and smoothness in {penalised} (Madsen, 2009)."
    )
    return [model, *_on_noise(decomposition), *_on_links(decomposition)]


def _shiftnmf_methods(stored: Stored) -> list[str]:
    decomposition = _decomposition(stored)
    settings = stored.settings.of(ShiftnmfSettings)
    model = [
        f"Variance-normalised data were factorised into {decomposition.offered} components with a non-negative "
        f"loading and a delay of up to {settings.max_delay:g} s in each voxel (Madsen, 2009), keeping the best of "
        f"{settings.restarts} starts."
    ]
    if settings.baseline == "free":
        model.append("Each voxel had a free baseline, so the time courses were not constrained.")
    return [*model, *_on_noise(decomposition), *_on_links(decomposition)]


def _convsparse_methods(stored: Stored) -> list[str]:
    decomposition = _decomposition(stored)
    length = stored.settings.of(ConvsparseSettings).filter_length
    model = (
        f"Variance-normalised data were modelled as {decomposition.offered} sparse sources, each reaching each voxel "
        f"through a filter of {length:g} s (Madsen, 2009)."
    )
    return [model, *_on_noise(decomposition), *_on_links(decomposition)]


def _shiftcp_methods(stored: Stored) -> list[str]:
    decomposition = _decomposition(stored)
    model = (
        f"The cycles of {decomposition.condition} ({decomposition.period:g} s) were decomposed by shifted CP "
        "(Madsen, 2009), each weighted by its residual precision."
    )
    return [model, *_on_noise(decomposition)]


def _section(title: str, methods: Callable[[Stored], list[str]]) -> Section:
    return Section(title, headlines, results, methods, checks)


SPARSE = _section("Sparse components", _sparse_methods)
SMOOTHSPARSE = _section("Sparse and smooth components", _smoothsparse_methods)
SHIFTNMF = _section("Shifted components", _shiftnmf_methods)
CONVSPARSE = _section("Convolutive components", _convsparse_methods)
SHIFTCP = _section("Shifted cycles", _shiftcp_methods)
