"""The last stage of a plan: the reductions, the model, the solution, and what is added to it."""

from dataclasses import replace

import numpy as np
import xarray as xr

from xcolloc.auto import noise_rules, rules
from xcolloc.auto.benchmarks import holds_sea_surface, step_to_geoid
from xcolloc.auto.draft import Draft
from xcolloc.auto.ground import Placement, some_sites
from xcolloc.auto.local_terrain import share_of_relief
from xcolloc.auto.model_and_noise import (
    fit_what_is_unknown,
    has_several_cruises,
    noise_of_groups,
    noise_of_unlike_ships,
    unit_name,
)
from xcolloc.auto.starting_field import Start, start_for
from xcolloc.auto.steps import bouguer
from xcolloc.auto.steps.base import Remark, Step, Work
from xcolloc.auto.steps.check import Check
from xcolloc.auto.steps.observations import (
    AssumeLeastNoise,
    AssumeOffset,
    AssumeSharedErrors,
    ConvertGravity,
    DropVariables,
)
from xcolloc.auto.steps.results import (
    AddDeflectionByHills,
    AddErrorOfCurrents,
    AddFlags,
    AddLocalTerrainError,
    NoteDynamicTopography,
)
from xcolloc.auto.steps.solving import Solve, UseParameters, UseReference, UseTerrain
from xcolloc.auto.survey import Survey, lesser_surveys, survey_label
from xcolloc.auto.wishes import Wishes
from xcolloc.collocation.tiler.stages import unstackable
from xcolloc.covariance.model import CovarianceModel
from xcolloc.data.conventions.declaring import declared_noise
from xcolloc.data.conventions.metadata import error_name
from xcolloc.data.conventions.noise import is_shared
from xcolloc.data.conventions.reduction import TERRAIN
from xcolloc.data.conventions.variables import noise_factor
from xcolloc.data.observed.reading import Input
from xcolloc.data.results.target import Target
from xcolloc.errors import CollocError, warn
from xcolloc.fitting.patches import sample_of
from xcolloc.geometry import METRES_PER_DEGREE, Array, chord_to_degrees
from xcolloc.pipeline.density import Density
from xcolloc.pipeline.parameters import Bias, Parameter, ReliefTrend
from xcolloc.pipeline.problem import Problem
from xcolloc.pipeline.water_depths import HIGHEST_DECK, depth_variable, is_afloat
from xcolloc.quantities import ANOMALY, GRAVITY_KINDS
from xcolloc.reference.field import ReferenceField
from xcolloc.terrain.interface import finest_cell_size
from xcolloc.terrain.model import SEA_DENSITY
from xcolloc.terrain.plate import plate

_ROWS_FOR_A_LEVEL = 200


def decide(
    draft: Draft, survey: Survey, wishes: Wishes, placement: Placement, given: Target | None
) -> Problem:
    """`given` is the user's target. Returns the problem, by which the job can be sized."""
    way = _bouguer_way(draft, survey, wishes, placement)
    is_bouguer = way in ("as given", "at the stations")
    if is_bouguer:
        start = Start()
        draft.take(UseReference())
    else:
        start = start_for(draft.work, survey, wishes, placement)
        survey = _use_reference(draft, survey, wishes, start)
        _require_unmixed_target(start, wishes, placement)
    problem = _use_terrain(draft)
    has_field = problem.field_errors is not None
    extent = 2 * problem.density.radius_holding(problem.data.row_count)
    is_trusted = has_field and (not start.is_in_doubt or has_several_cruises(draft.work.ds, survey))
    is_tied = rules.ties_cruises(survey, has_reference=is_trusted, extent=extent)
    parameters = rules.parameters(
        survey, is_bouguer=is_bouguer, trend=start.trend, ties_cruises=is_tied
    )
    if rules.may_have_own_level(survey, wishes.quantities, parameters):
        parameters += _own_level(draft, problem, extent)
    to_fit = parameters + rules.sea_level_offset(survey)
    model_has_it = wishes.covariance is None and has_field and rules.has_sea_level(survey)
    is_kept = rules.keeps_sea_level(wishes.quantities, model_has_it=model_has_it)
    draft.take(UseParameters(parameters if is_kept else to_fit))
    settings = replace(draft.work.settings, parameters=to_fit)
    fitted, currents = fit_what_is_unknown(draft.work, survey, settings, wishes.covariance, given)
    draft.take(*fitted)
    draft.take(*noise_of_groups(draft.work, survey, settings))
    _assume_hidden_errors(draft, survey, wishes)
    solve = _solution(problem, survey, wishes, draft.work)
    to_geoid = step_to_geoid(draft.work, survey, wishes, placement, problem.reductions.marks)
    more = (ANOMALY.name,) if to_geoid and to_geoid.drops_gravity else ()
    draft.defer(replace(solve, quantities=solve.quantities + more))
    of_gravity, sideways = (
        tuple(quantity.name for quantity in each)
        for each in rules.lacking_local_terrain(
            survey, wishes.quantities, placement, _cell_size(wishes), start.trend
        )
    )
    hills = None
    if of_gravity:
        by_rows = _row_by_row(
            replace(solve, quantities=of_gravity), problem, survey, wishes, draft.work
        )
        hills = _local_terrain(draft.work, survey, by_rows)
    draft.defer(*filter(None, [hills, Check(wishes.names, hills) if wishes.check else None]))
    if sideways:
        draft.defer(AddDeflectionByHills(sideways, tuple(v.name for v in survey.gravity_stations)))
    draft.defer(*_errors_of_currents(survey, wishes, problem, currents))
    draft.defer(*_flags_and_notes(draft.work, survey, wishes), *filter(None, [to_geoid]))
    draft.defer(*_to_bouguer(way, draft.work, wishes))
    if is_bouguer and wishes.gradients:
        draft.defer(bouguer.NoteBouguerGradients(wishes.gradients))
    return problem


def _own_level(draft: Draft, problem: Problem, extent: float) -> tuple[Parameter, ...]:
    """An offset for data that lie far off zero, or off the reference field."""
    data, sites = problem.data, some_sites(draft.work.target)
    rows = sample_of(problem.runner, data.pieces(problem.runner), data.row_count, 0)[0]
    if not (len(rows) and len(sites)):
        return ()
    values = problem.reductions.residuals(rows[:: len(rows) // _ROWS_FOR_A_LEVEL + 1]).values
    level, has_field = float(np.median(values)), problem.field_errors is not None
    farthest = float(chord_to_degrees(problem.density.tree.query(sites.vectors)[0].max()))
    rise = (sites.height.max() - rows.sites.height.max()) / METRES_PER_DEGREE
    is_near = farthest < extent and rise < rules.HIGHEST_LOCAL_TARGET * extent
    is_local = is_near and (extent < rules.WIDEST_LOCAL_SURVEY or not has_field)
    if not rules.has_own_level(level, float(values.std()), is_local=is_local):
        return ()
    text = f"the data lie {level:.3g} mGal off the reference field, and the result keeps that"
    if has_field:
        doubt = "" if extent < rules.WIDEST_LOCAL_SURVEY else "; check their datum"
        draft.take(Remark("level", text + doubt))
    return (Bias(data.sources[0].quantity.name, in_result=True),)


def _require_unmixed_target(start: Start, wishes: Wishes, placement: Placement) -> None:
    wants_gravity = any(each in GRAVITY_KINDS for each in wishes.quantities)
    if isinstance(start.trend, ReliefTrend) and placement.is_mixed and wants_gravity:
        raise CollocError(
            "The target lies partly on the ground and partly in the air, so the gravity of local "
            "hills can be allowed for in neither. Estimate the two parts apart, "
            "or give terrain=."
        )


def _bouguer_way(
    draft: Draft, survey: Survey, wishes: Wishes, placement: Placement
) -> rules.BouguerWay | None:
    """If the way is to subtract the plate at the stations, that is done."""
    if not wishes.wants_bouguer:
        return None
    if wishes.has_bouguer:
        return "as given"
    way = rules.bouguer_way(
        survey,
        placement,
        has_terrain=wishes.terrain is not None,
        wants_gradients=bool(wishes.gradients),
        share_afloat=float(_are_afloat(draft.work.ds).mean()),
        has_depths=_has_depths(draft.work.ds),
    )
    if way == "at the stations" and isinstance(wishes.reference, ReferenceField):
        text = (
            "the one given is not used, since Bouguer anomalies lack the topography that it holds"
        )
        draft.take(Remark("reference", text))
    if way == "plate" and survey.on("aircraft") and not placement.has_known_ground:
        raise CollocError(
            "The ground is not known, and the Bouguer plate under a flight must end there. "
            "Give terrain=."
        )
    if way == "topography" and survey.gravity_stations and rules.is_coarse(_cell_size(wishes)):
        warn(
            "The terrain model is too coarse for the stations, and off the ground the errors leave "
            "out the hills that it lacks. Give a finer one, or a target on the ground."
        )
    if way == "at the stations":
        _subtract_plate_at_stations(draft, survey, wishes.density)
    return way


def _are_afloat(ds: xr.Dataset) -> Array:
    sites = some_sites(ds)
    return is_afloat(sites.lon, sites.lat, sites.height)


def _has_depths(ds: xr.Dataset) -> bool:
    """Tell whether most rows at sea have one. The others will be left out."""
    if (found := depth_variable(ds)) is None:
        return False
    target = Target(ds)
    sites = target.sites
    depths = target.flat(ds.variables[found[0]])[is_afloat(sites.lon, sites.lat, sites.height)]
    return bool(np.isfinite(depths).sum() > len(depths) / 2)


def _subtract_plate_at_stations(draft: Draft, survey: Survey, density: float) -> None:
    for each in survey.variables:
        if each.quantity != ANOMALY:
            draft.take(ConvertGravity(each.name, each.quantity_name, ANOMALY.name, each.unit))
        if survey.height is not None:
            rate = plate(density) * survey.height_unit / each.unit
            is_wet = bouguer.lies_under_water(draft.work.ds)
            draft.take(
                bouguer.SubtractPlateAtStations(each.name, survey.height, rate, density, is_wet)
            )
        if (depths := depth_variable(draft.work.ds)) and _are_afloat(draft.work.ds).any():
            name, unit = depths
            rate = plate(density - SEA_DENSITY) * unit / each.unit
            deck = HIGHEST_DECK / abs(survey.height_unit)
            draft.take(bouguer.FillTheSea(each.name, name, rate, survey.height, deck))


def _cell_size(wishes: Wishes) -> float | None:
    return None if wishes.terrain is None else finest_cell_size(wishes.terrain)


def _use_reference(draft: Draft, survey: Survey, wishes: Wishes, start: Start) -> Survey:
    """Returns the survey with the variables that are still in use."""
    draft.take(UseReference.of(start.reference))
    if start.reason is not None:
        draft.take(Remark("reference", start.reason))
    if isinstance(start.trend, ReliefTrend):
        text = "none given, so gravity follows the stations' heights above the mean ground"
        draft.take(Remark("terrain", text))
    elif start.trend is not None:
        return _keep_only_gravity(draft, survey, wishes)
    elif wishes.terrain is None and survey.has_relief:
        draft.take(Remark("terrain", "none given; with terrain= the errors would be smaller"))
    return survey


def _keep_only_gravity(draft: Draft, survey: Survey, wishes: Wishes) -> Survey:
    """For a height trend. Other quantities hold terrain that the trend could not take out."""
    stations, wanted = survey.gravity_stations, wishes.quantities[0]
    draft.take(Remark("terrain", "none given, so gravity follows the stations' heights"))
    if others := tuple(each.name for each in survey.variables if each not in stations):
        draft.take(DropVariables(others))
    for each in stations:
        is_other_kind = each.quantity != wanted and not each.is_residual
        if is_other_kind and draft.work.settings.reference is None:
            draft.take(ConvertGravity(each.name, each.quantity_name, wanted.name, each.unit))
    return replace(survey, variables=stations)


def _use_terrain(draft: Draft) -> Problem:
    """Returns the problem, whose reference field decides the terrain's smooth surface."""
    work = draft.work
    problem = replace(work.settings, terrain=work.terrain).problem(work.ds, work.progress)
    if work.terrain is None:
        draft.take(UseTerrain())
    else:
        draft.take(UseTerrain.of(work.terrain, problem.reductions.descriptions[TERRAIN]))
    return problem


def _assume_hidden_errors(draft: Draft, survey: Survey, wishes: Wishes) -> None:
    """Those that no fit can find, on top of the noise that is declared by now."""
    ds = draft.work.ds
    if rules.benchmarks(survey):
        kind = "" if survey.had_geoid_benchmarks else "taken as height anomalies; "
        text = f"{kind}the result has their datum's offset"
        draft.take(Remark("benchmarks", text))
    for marks in (each for each in rules.benchmarks(survey) if not each.has_noise):
        name, fitted = marks.name, float(ds[error_name(marks.name)].max())
        if noise := rules.least_benchmark_noise(fitted, marks.unit):
            draft.take(AssumeLeastNoise(name, noise, unit_name(ds, name, marks.quantity)))
    for stations in rules.stations_with_shared_errors(survey, wishes.quantities):
        name, quantity = stations.name, stations.quantity
        by = survey_label(ds, name)
        noise = rules.with_shared_errors(declared_noise(ds)[name], stations.unit, by)
        draft.take(AssumeSharedErrors(name, noise, unit_name(ds, name, quantity)))
    lesser = lesser_surveys(ds, [each.name for each in survey.gravity_stations])
    for stations in rules.surveys_with_offsets(survey, wishes.quantities, lesser):
        name, white = stations.name, float(ds[error_name(stations.name)].mean())
        size = float(f"{rules.SAME_BASE * white:.2g}")
        if not is_shared(noise := declared_noise(ds)[name]):
            noise = replace(noise, offset=size, by=None)
            draft.take(AssumeOffset(name, noise, unit_name(ds, name, stations.quantity)))


def _solution(problem: Problem, survey: Survey, wishes: Wishes, work: Work) -> Solve:
    can_stack = unstackable(Input(work.ds)) is None
    solve = Solve(wishes.names, is_model_fitted=wishes.covariance is None, stepwise=can_stack)
    model, noise = work.settings.covariance, noise_of_unlike_ships(work.ds, survey)
    if noise and isinstance(model, CovarianceModel):
        signal = model.variance(ANOMALY.name) ** 0.5
        is_local = noise_rules.follows_local_strength(noise=noise, signal=signal)
        solve = replace(solve, local_scale=is_local)
    return solve if solve.stepwise else _row_by_row(solve, problem, survey, wishes, work)


def _row_by_row(
    solve: Solve, problem: Problem, survey: Survey, wishes: Wishes, work: Work
) -> Solve:
    """As the checks of observations solve too, with a cap that keeps their tiles small."""
    solve = replace(solve, stepwise=False)
    has_reference = work.settings.reference is not None
    reaches_too_far = rules.has_long_waves_on_land(survey, has_reference=has_reference)
    if not (reaches_too_far and rules.is_gravity(wishes.quantities)):
        return solve
    return replace(solve, cap=cap_for_stations(problem.density))


def cap_for_stations(density: Density) -> float:
    return float(f"{max(density.radius_holding(rules.ROWS_IN_A_CAP), 1e-3):.2g}")


def _local_terrain(work: Work, survey: Survey, solve: Solve) -> AddLocalTerrainError | None:
    ds, most = work.ds, max(survey.gravity_stations, key=lambda each: each.station_count)
    source, names = Input(ds, [most.name]).sources[0], survey.names_on("ground")
    white = float(ds[error_name(most.name)].mean()) * noise_factor(ds, most.name, most.quantity)
    everywhere = rules.terrain_in_fitted_noise(most, white)
    sites = Input(ds, names).load().in_order().sites
    by_relief = share_of_relief(ds, source, sites, replace(work.settings, **solve.options))
    if not (everywhere or by_relief):
        return None
    return AddLocalTerrainError(solve.quantities, names, everywhere, by_relief)


def _errors_of_currents(
    survey: Survey, wishes: Wishes, problem: Problem, factor: float
) -> list[Step]:
    has_field = problem.field_errors is not None
    real = rules.real_field(survey, len(problem.field_errors) - 1 if has_field else None)
    errors = {each: rules.error_of_currents(real, factor, each) for each in wishes.quantities}
    return [AddErrorOfCurrents(each.name, size, each.unit) for each, size in errors.items() if size]


def _flags_and_notes(work: Work, survey: Survey, wishes: Wishes) -> list[Step]:
    flags = AddFlags(at_sea=bool(survey.on("satellite", "ship")) and not survey.on("ground"))
    if rules.has_long_waves_on_land(survey, has_reference=work.settings.reference is not None):
        flags = replace(flags, farthest=rules.FARTHEST_ON_LAND)
    if survey.on("satellite"):
        flags = replace(flags, nearest=rules.BETWEEN_PASSES)
    steps: list[Step] = [flags]
    if survey.on("satellite"):
        steps += [
            NoteDynamicTopography(each.name, is_removed=not holds_sea_surface(work, survey))
            for each in rules.smooth_ones(wishes.quantities)
        ]
    return steps


def _to_bouguer(way: rules.BouguerWay | None, work: Work, wishes: Wishes) -> list[Step]:
    if way is None or ANOMALY not in wishes.quantities:
        return []
    if way == "as given":
        return [bouguer.NameAsBouguer("Bouguer anomaly")]
    has_terrain = wishes.terrain is not None
    naming = bouguer.NameAsBouguer(f"{'complete' if has_terrain else 'simple'} Bouguer anomaly")
    if way == "plate":
        blank = [bouguer.BlankTheSea()] * (not has_terrain and bool(_are_afloat(work.target).any()))
        subtraction = bouguer.SubtractPlate(wishes.density, has_terrain).for_target(work.target)
        return [subtraction, *blank, naming]
    if way == "topography":
        return [bouguer.SubtractTopography(wishes.density).for_target(work.target), naming]
    return [naming]
