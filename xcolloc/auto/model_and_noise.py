"""The one fit: the model, each group's noise and offset, and the unseen terrain."""

import dataclasses
from typing import NamedTuple

import xarray as xr

from xcolloc.analysis.fit_covariance import may_have_parts, with_parts_to_fit
from xcolloc.auto import rules
from xcolloc.auto.fitted_noise import Groups, noise_steps
from xcolloc.auto.local_terrain import relief_of_rows
from xcolloc.auto.offsets import Levels, main_survey
from xcolloc.auto.placing import ground_below, lowest_in_use
from xcolloc.auto.priors import UNSEEN_TERRAIN, priors_of
from xcolloc.auto.rows_to_fit import RowsToFit
from xcolloc.auto.steps.filters import stretching_step
from xcolloc.auto.survey import Survey, Variable, has_several_groups, survey_label
from xcolloc.auto.work import Work
from xcolloc.covariance.interface import beside_reference
from xcolloc.covariance.layers import Layers
from xcolloc.covariance.model import Model
from xcolloc.covariance.tscherning_rapp import TscherningRapp
from xcolloc.data.conventions.metadata import error_name
from xcolloc.data.conventions.noise import Noise
from xcolloc.data.observed.first_rows import first_rows, has_arcs
from xcolloc.data.observed.observations import Source
from xcolloc.data.observed.reading import Input
from xcolloc.data.places.positions import Positions
from xcolloc.data.results.target import Target
from xcolloc.fitting.families.base import Values
from xcolloc.fitting.families.noise import NoiseToFit, SharedParts
from xcolloc.fitting.fitting import STRETCH, FitOptions
from xcolloc.fitting.patches import FEWEST_TO_FIT
from xcolloc.pipeline.settings import Settings
from xcolloc.pipeline.step import Step

# Assumed: grids whose resolutions differ by less than this factor show nothing of each other's.
_COARSER = 1.5


class Fit(NamedTuple):
    """The model, the steps that declare the noise, and the values of all the fit's unknowns."""

    model: Model
    noise: list[Step]
    unknowns: Values


def fit_what_is_unknown(
    work: Work,
    survey: Survey,
    settings: Settings,
    levels: Levels,
    *,
    given: Model | None,
    target: Target | None,
    has_main_survey: bool,
) -> Fit:
    """Fit all that is not declared. `given` and `target` are those that the user gave, if any."""
    ds, sources = work.ds, Input(work.ds).sources
    variables = dict(enumerate(survey.variable(source.name) for source in sources))
    main = main_survey(ds, survey.gravity_stations) if has_main_survey else None
    shared = {
        k: parts for k, s in enumerate(sources) if (parts := _parts_to_fit(ds, s, survey, main))
    }
    free = {k: variable for k, variable in variables.items() if not variable.has_noise}
    whites = {k: priors_of(v.platform, v.quantity).white for k, v in free.items()}
    groups = {k: Groups.from_labels(ds, v.name, by) for k, v in free.items() if (by := _by(ds, v))}
    stations = _stations_in_relief(ds, survey, sources)
    relief = relief_of_rows(ds, tuple(stations.values())) if stations else {}
    wanted = NoiseToFit(
        tuple(free),
        shared,
        priors={k: white.squared() for k, white in whites.items() if white}
        | {k: parts.white for k, parts in shared.items() if parts.white and k in free},
        # Beside a model that is given, the data could not tell which of the two is wrong.
        declared=() if given else _plainly_declared(ds, survey, sources),
        fellows=_fellows({k: v for k, v in free.items() if v.name not in survey.along_lines}),
        groups={k: some.numbers for k, some in groups.items()},
        scaled=tuple(
            k
            for k, some in groups.items()
            if k in shared and shared[k].length and shared[k].by == some.by
        ),
        relief={k: relief[name].values.ravel() for k, name in stations.items()},
        terrain=UNSEEN_TERRAIN.squared(),
        offsets=levels.to_fit,
    )
    stretched = _with_unsure_filters(survey, sources)
    by_name = {sources[k].name: parts.by for k, parts in shared.items()}
    problem = settings.problem(with_parts_to_fit(ds, by_name), work.progress)
    errors, model = problem.field_errors, given
    if given is not None and errors is not None:
        model = beside_reference(given, errors)
    noises: dict[str, Noise] = {}
    unknowns: Values = {name: each.variance.typical for name, each in wanted.offsets.items()}
    is_needed = model is None or wanted.white or wanted.shared
    if is_needed or (wanted and problem.data.value_count >= FEWEST_TO_FIT):
        struck = rules.may_show_a_strike(survey)
        options = FitOptions(
            kind=Layers if rules.needs_layers(survey) else TscherningRapp,
            noise=wanted,
            stretched=stretched,
            strike=tuple(k for k, v in variables.items() if v.name in struck),
            robust=True,
            real=rules.real_field(survey, None if errors is None else len(errors) - 1),
            lowest_target=lowest_in_use(work, survey),
            ground=ground_below(work, survey),
        )
        options = options if model is None else dataclasses.replace(options, kind=model)
        chosen = RowsToFit.for_target(problem, Target(work.target), is_given=target is not None)
        model, noises, unknowns = problem.fit(options, chosen)
    assert model is not None
    steps = noise_steps(ds, variables, wanted, groups, model=model, noises=noises, values=unknowns)
    if (stretch := unknowns.get(STRETCH, 1.0)) > 1:
        steps += [stretching_step(sources[k], stretch) for k in stretched]
    return Fit(model, steps, unknowns)


def _with_unsure_filters(survey: Survey, sources: tuple[Source, ...]) -> tuple[int, ...]:
    """Number the grids beside finer data, which show a filter better than its own spectrum does."""
    unsure = [name for name, parts in survey.along_lines.items() if parts.is_filter_unsure]
    numbers = [k for k, source in enumerate(sources) if source.name in unsure]
    if len(survey.on("grid")) < len(sources):
        return tuple(numbers)
    finest = min(source.resolution or 0.0 for source in sources)
    return tuple(k for k in numbers if (sources[k].resolution or 0.0) > _COARSER * finest)


def _parts_to_fit(
    ds: xr.Dataset, source: Source, survey: Survey, main: tuple[str, str | None] | None
) -> SharedParts | None:
    variable = survey.variable(source.name)
    if variable.has_whole_noise:
        return None
    if source.name in survey.along_lines:
        return survey.along_lines[source.name]
    if variable.platform != "ground":
        return SharedParts("arc") if has_arcs(first_rows(ds, source)) else None
    by, offset = _by(ds, variable), priors_of("ground", variable.quantity).offset
    is_tied = main is not None and variable in survey.gravity_stations and main[0] != source.name
    label = main[1] if main and by and main[0] == source.name else None
    parts = SharedParts(by, length=None, offset=offset and offset.squared(), main=label)
    return parts if by or is_tied else None


def _by(ds: xr.Dataset, variable: Variable) -> str | None:
    """Name the labels of its cruises or surveys, if several. Passes are too many, and alike."""
    if variable.platform == "satellite" or ds[variable.name].ndim != 1:
        return None
    arc = Positions.from_dataset(ds).arc if variable.platform != "ground" else None
    by = arc if variable.platform == "ship" else survey_label(ds, variable.name) or arc
    if by is None or ds[by].dims != ds[variable.name].dims:
        return None
    return by if has_several_groups(ds, variable.name, by) else None


def _fellows(variables: dict[int, Variable]) -> tuple[tuple[int, int], ...]:
    """Pair each variable with the first one of its platform and quantity."""
    firsts = {(v.platform, v.quantity): k for k, v in reversed(variables.items())}
    pairs = ((k, firsts[v.platform, v.quantity]) for k, v in variables.items())
    return tuple((k, first) for k, first in pairs if k != first)


def _has_some_noise(ds: xr.Dataset, source: Source) -> bool:
    return source.has_noise and float(ds[error_name(source.name)].max()) > 0


def _plainly_declared(
    ds: xr.Dataset, survey: Survey, sources: tuple[Source, ...]
) -> tuple[int, ...]:
    """Number the sources that have a column of errors or a plain number, and no `xc.Noise`."""
    return tuple(
        k
        for k, source in enumerate(sources)
        if not (survey.variable(source.name).has_whole_noise or source.platform == "grid")
        and _has_some_noise(ds, source)
    )


def _stations_in_relief(
    ds: xr.Dataset, survey: Survey, sources: tuple[Source, ...]
) -> dict[int, str]:
    """Name by number the gravity stations whose independent noise can take the unseen terrain."""
    names = [variable.name for variable in survey.gravity_stations if survey.has_relief]
    return {
        k: source.name
        for k, source in enumerate(sources)
        if source.name in names and (source.shared_noise or may_have_parts(ds, source))
        if not source.has_noise or _has_some_noise(ds, source)
    }
