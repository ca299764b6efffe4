"""`Estimate`: what every run returns, printed, saved and asked further questions."""

from __future__ import annotations

import datetime
import math
import os
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, field, fields, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import rareis_torch.result.file as file
from rareis_torch._utils import formatting
from rareis_torch.analysis.calls import Calls, Quantity, Tail
from rareis_torch.analysis.contributions import Contribution, contributions
from rareis_torch.analysis.curves import Curve, checked_levels, checked_losses
from rareis_torch.analysis.drivers import Driver, drivers
from rareis_torch.analysis.parameter_gradients import add_gradient
from rareis_torch.analysis.readers import calls_of
from rareis_torch.analysis.rereading import inherit, reread
from rareis_torch.analysis.reweighting import Change
from rareis_torch.analysis.scenarios import Scenario, scenarios
from rareis_torch.analysis.sensitivities import Sensitivity, sensitivities, unasked_sensitivities
from rareis_torch.analysis.setup import GIVE_PROBLEM, Setup, check_inputs_made, rebuilt_measure
from rareis_torch.analysis.standalone import Standalone, check_question, from_same_calls
from rareis_torch.analysis.upper_bound import upper_bound
from rareis_torch.analysis.what_if import what_if
from rareis_torch.errors import warn_user
from rareis_torch.fitting.fit_error import FitError
from rareis_torch.inputs import Inputs
from rareis_torch.inputs.copulas import Copula
from rareis_torch.io import json_files
from rareis_torch.measures import Measure, Reading
from rareis_torch.problems import Risk, WorstRisk
from rareis_torch.result.background import facts_of
from rareis_torch.result.printing import printed
from rareis_torch.sample import Sample
from rareis_torch.transport.calls import CalledPoints
from rareis_torch.transport.worst import TransportPlan, worst_on_calls

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NO_CALLS = "This result holds no model calls to ask: it is a what-if, or of a problem without a model."
_ASK_NOMINAL = (
    "This is a worst case, and its calls are weighted for the inputs' own distribution. Ask result.nominal "
    "for the nominal figures, or result.diagnostics['adverse_change'] for what the worst case changes."
)


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """An answer with its 95% interval. Its methods answer further questions without calling the model.

    Attributes:
        value: The estimate.
        stderr: Its standard error.
        ci: The 95% confidence interval. It covers sampling error, and not the error of the model or its
            inputs. For a scenario set, it is the interval of what running every scenario would give.
        n_calls: The number of model calls, including those for learning. For a nested model it counts inner
            paths, and without a model, points or paths.
        seconds: The run's wall time.
        seed: The seed that repeats the run, also where none was given.
        measure: The question, as text.
        estimator: The method and its settings, as text.
        warnings: Reasons not to take the answer at face value.
        diagnostics: Further figures of the run, by name.
        log_value: The natural logarithm of a probability or a positive expectation, and otherwise None. It
            stays exact where the value is below the smallest float.
        log_ci: The interval of `log_value`.
        input_names: The names of the model's `d` inputs.
        part_names: The names of the loss's parts, if it has any.
        sample: Every model call, with the inputs as `.x` `(n_calls, d)` and the losses as `.loss`
            `(n_calls,)`, and their ids as `.ids`. A nested model's calls also have their inner `.paths`.
        problem: The problem that was solved. It is not saved.
        key: This measure's key among the problem's measures. It is not saved.
    """

    value: float
    stderr: float
    ci: tuple[float, float]
    n_calls: int
    seconds: float
    seed: int
    measure: str
    estimator: str
    warnings: list[str] = field(default_factory=list)
    diagnostics: dict[str, Any] = field(default_factory=dict)
    log_value: float | None = None
    log_ci: tuple[float, float] | None = None
    input_names: tuple[str, ...] = ()
    part_names: tuple[str, ...] = ()
    sample: Sample = field(default_factory=Sample)
    problem: Any = None
    key: str | None = None
    _saved_setup: Setup | None = None
    # By the measure's name, since `read` makes estimates of other measures from a loaded one.
    _saved_sensitivities: dict[str, dict[str, Sensitivity]] = field(default_factory=dict)

    @property
    def relative_error(self) -> float:
        """The standard error over the size of the value."""
        if formatting.is_below_floats(self.log_value):
            return self.diagnostics.get("relative_error", math.inf)
        return self.stderr / abs(self.value) if self.value else math.inf

    @property
    def reliability_index(self) -> float | None:
        """For a probability p, the beta with P(Z > beta) = p; otherwise None."""
        return self.diagnostics.get("reliability_index")

    @property
    def break_even_seconds(self) -> float:
        """The cost of one model call above which this run was quicker than crude Monte Carlo of equal error.

        It is the run's time outside the model over the calls that it saved (Bettels and Weber, section
        2.5): infinite if it saved none, and NaN where the error of crude Monte Carlo is unknown.
        """
        found = self.diagnostics
        in_model = found.get("model_seconds", 0.0) + found.get("surrogate_model_seconds", 0.0)
        spent = self.n_calls + found.get("surrogate_model_calls", 0)
        saved = found.get("equivalent_crude_calls", math.nan) - spent
        # The crude run's own error bar is noisy, so it may seem to save calls over itself.
        return math.inf if saved <= 0 or self.estimator == "Crude()" else (self.seconds - in_model) / saved

    @property
    def is_worst_case(self) -> bool:
        """Whether this is the worst case of a model's risk."""
        return "adverse_change" in self.diagnostics

    @cached_property
    def nominal(self) -> Estimate:
        """For a model's worst case, the same run's estimate under the inputs' own distribution.

        Ask it for drivers, sensitivities and other further answers. Any other estimate is its own nominal.
        """
        if not self.is_worst_case:
            return self
        own = self.diagnostics["nominal"]
        reading = Reading(own["value"], own["stderr"], tuple(own["ci"]), diagnostics=dict(own["diagnostics"]))
        inherit(reading, self.measure, [], self.diagnostics)
        return replace(
            self,
            **{name: own[name] for name in ("measure", "value", "stderr", "log_value", "warnings")},
            ci=reading.ci,
            log_ci=own["log_ci"] and tuple(own["log_ci"]),
            diagnostics=reading.diagnostics,
            problem=self.problem.event if isinstance(self.problem, WorstRisk) else self.problem,
            _saved_setup=replace(self.setup, measure=self.setup.measure or rebuilt_measure(own["measure"])),
        )

    def transport_plan(self) -> TransportPlan:
        """Show how a model's worst case is made of its calls, so that anyone can check it.

        Returns:
            The probability that is moved from each call to another, and how far.
        """
        if not self.is_worst_case:
            raise ValueError("Only the result of an rt.WorstCase(risk, ...) has a transport plan.")
        radius, order, cap = (self.diagnostics[name] for name in ("radius", "order", "max_move"))
        if not self.diagnostics["moved_probability"]:
            return TransportPlan.none()
        return worst_on_calls(CalledPoints(self.sample), self.nominal._measure, [radius], order, cap)[0].plan

    def upper_bound(self, confidence: float = 0.95) -> float:
        """Give a value that the true measure does not exceed, with this confidence.

        The bound allows for the estimate's bias, such as the low bias of a sample's expected shortfall. For a
        scenario set, it bounds what the full run would give.

        Args:
            confidence: The one-sided confidence level, from 0.5 to below 1.

        Returns:
            The bound.
        """
        if self.is_worst_case:
            raise ValueError(
                "The worst case of a model is a lower bound. No finite run can bound it from above."
            )
        bound = upper_bound(self.value, self.ci[1], self.diagnostics.get("bias", 0.0), confidence)
        return bound if self.reliability_index is None else min(bound, 1.0)

    def read(self, measure: Measure) -> Estimate:
        """Estimate another measure from the same calls.

        Args:
            measure: The measure to read.

        Returns:
            Its estimate, with a warning if the calls do not reach the part of the distribution that it needs.
        """
        if not isinstance(measure, Measure):
            raise TypeError(f"measure must be one such as rt.ExpectedShortfall(level=0.99), not {measure!r}.")
        reading = reread(self.sample, self._calls, measure, self.diagnostics)
        reading.diagnostics["drawn_for"] = self.diagnostics.get("drawn_for", self.measure)
        asked: dict[str, Any] = {"_saved_setup": replace(self.setup, measure=measure)}
        if isinstance(self.problem, Risk):
            asked.update(
                problem=Risk(self.problem.model, measure, output=self.problem.output), key=repr(measure)
            )
        # Two distortions of the user's own may print alike, so the value must agree too.
        if repr(measure) == self.measure and math.isclose(reading.value, self.value):
            return replace(self, **asked)
        return self._derived(reading, measure=repr(measure), **asked)

    def exceedance_curve(self, losses: Iterable[float] | None = None) -> Curve:
        """Estimate P(loss > t) for many thresholds t.

        Args:
            losses: The thresholds `(k,)`. By default they run from the median to the largest losses.

        Returns:
            A `Curve` of `k` probabilities with a 95% band.
        """
        return self._calls.curve.exceedance(None if losses is None else checked_losses(losses))

    def var_curve(self, levels: Iterable[float] | None = None) -> Curve:
        """Estimate the value at risk at many levels.

        Args:
            levels: The levels `(k,)`. By default they run from 0.5 to that of the largest losses.

        Returns:
            A `Curve` of `k` quantiles with a 95% band.
        """
        return self._calls.curve.value_at_risk(None if levels is None else 1 - checked_levels(levels))

    def drivers(self) -> dict[str, Driver]:
        """Find out how each random input differs in the tail from its usual values.

        Returns:
            A `Driver` for each input and each whole time series by name, the strongest first.
        """
        return drivers(self._tail(), self.setup, self.input_names)

    def scenarios(self) -> list[Scenario]:
        """Find a typical model call for each separate region of the tail.

        Returns:
            A `Scenario` for each region, the likeliest first.
        """
        return scenarios(self._tail(), self.setup, self.input_names)

    def contributions(self) -> dict[str, Contribution]:
        """Allocate the measure to the parts of the loss, for a model with `parts`.

        Returns:
            A `Contribution` for each part by name. Their amounts add up to a VaR or a distortion measure, and
            otherwise to the mean loss in the measure's tail.
        """
        if not self.part_names:
            raise ValueError("The model has no parts. Return them as columns, with rt.BlackBox(parts=[...]).")
        return contributions(self._tail(), self._measure, self.part_names, self.value)

    def standalone(self) -> Standalone:
        """Read each part's own measure, and the diversification benefit, from the same calls.

        Calls that were aimed at the total often miss a part's own tail. That part's figure, the sum and the
        benefit are then not `reached`, and `Pipeline.standalone` can spend further calls on them. A full run
        of a scenario set gives exact figures, and a nested run none.

        Returns:
            The figures, each with its 95% interval.
        """
        self._check_has_calls()
        check_question(self.part_names, [self._measure])
        return from_same_calls(self.sample, self._measure, self.part_names, Quantity(self.value, self.ci))

    def sensitivities(self) -> dict[str, Sensitivity]:
        """Differentiate the measure in each continuous input's location and scale, from the same calls.

        The other inputs and the copula stay as they are.

        Returns:
            A `Sensitivity` for each continuous input and each whole time series by name, the largest first.
        """
        inputs = self._distributions()
        warn_user(Tail(self._calls, self._measure).doubts())
        return sensitivities(self._calls, self._measure, inputs)

    def backward(self) -> None:
        """Add the measure's gradient to `.grad` of the model's parameters, for any torch optimiser to use.

        The model must be a differentiable `nn.Module`, and the measure a VaR or a distortion measure. The
        model is called again on the tail's scenarios, this time with gradients and in this process.
        `diagnostics["backward_calls"]` counts those calls. Call this before the parameters change.

        Raises:
            TypeError: If the model or the measure cannot be differentiated. No gradient is added then.
        """
        calls = self._calls
        if not isinstance(self.problem, Risk):
            raise ValueError(
                "A file does not hold the model. Load it with its problem, rt.load(path, problem)."
            )
        n_calls = add_gradient(calls, self._measure, self.problem)
        self.diagnostics["backward_calls"] = self.diagnostics.get("backward_calls", 0) + n_calls

    def what_if(
        self, inputs: Mapping[str, Any] | Inputs | None = None, *, copula: Copula | None = None
    ) -> Estimate:
        """Estimate the measure under other input distributions, by reweighting the same calls.

        A distribution that widens an input's range is refused.

        Args:
            inputs: New distributions for some inputs by name, or a whole `Inputs`.
            copula: A new copula.

        Returns:
            The new estimate, with a warning if the change is too large for the sample.
        """
        calls = self._calls
        if inputs is None and copula is None:
            raise TypeError(
                "what_if needs new distributions by name, such as {'rate': stats.norm(0, 2)}, or a copula."
            )
        change = Change.of(self._distributions(), {} if inputs is None else inputs, copula)
        reading = what_if(self.sample, calls, self._measure, change, self.diagnostics.get("overlooked_share"))
        reading.diagnostics.update(changed=change.names(), baseline=self.value)
        setup = Setup(self._measure, facts=self.setup.facts)
        return self._derived(reading, sample=Sample(), problem=None, key=None, _saved_setup=setup)

    def report(
        self,
        path: str | os.PathLike[str] = "report.html",
        *,
        fit_error: FitError | None = None,
        title: str | None = None,
        currency: str | None = None,
        valuation_date: datetime.date | str | None = None,
        loss: str | None = None,
        standalone: Standalone | Mapping[str, Standalone] | None = None,
    ) -> Path:
        """Write a report as one self-contained HTML page.

        Args:
            path: The file to write.
            fit_error: What `fit_error` of the fitted inputs returned for this result, to be shown beside it.
            title: The page's title.
            currency: The unit of the loss, such as "EUR" or "€ million". It only labels amounts.
            valuation_date: The date to which the figures refer, as a date or as text.
            loss: What the loss is, in your own words. By default the problem says it.
            standalone: What `Pipeline.standalone` returned for this result. By default the page shows the
                standalone figures that this result's own calls reach.

        Returns:
            The path of the page.
        """
        from rareis_torch.report.content import Job
        from rareis_torch.report.heading import Heading
        from rareis_torch.report.page import write_report
        from rareis_torch.report.standalone_section import read_unasked

        heading = Heading.of(title=title, currency=currency, valuation_date=valuation_date, loss=loss)
        if fit_error is not None and not isinstance(fit_error, FitError):
            raise TypeError(
                f"fit_error must be what inputs.fit_error(result) returns, not {fit_error!r:.80}."
            )
        name = self.key or self.measure
        extras = {} if fit_error is None else {name: {"fit_error": asdict(fit_error)}}
        parts = read_unasked({name: self}) if standalone is None else {name: self._own_standalone(standalone)}
        return write_report(path, {name: self}, Job(extras, heading=heading, standalone=parts))

    def plot(self) -> Figure:
        """Draw the report's plots.

        Returns:
            One matplotlib figure, which `savefig` writes and a notebook shows.
        """
        from rareis_torch.report.overview import overview

        return overview(self)

    @cached_property
    def setup(self) -> Setup:
        """What is known of the problem, also after `load`. For the package's own use."""
        if self._saved_setup is not None:
            return self._saved_setup
        setup = Setup.of(self.problem, self.key)
        return replace(setup, facts=setup.facts | facts_of(self.problem))

    @cached_property
    def _calls(self) -> Calls:
        self._check_has_calls()
        return calls_of(self.sample)

    @property
    def _measure(self) -> Measure:
        return self.setup.known_measure(self.measure)

    def _shown_sensitivities(self) -> dict[str, Sensitivity]:
        """What a report shows. A file keeps them, since it does not hold the inputs' distributions."""
        own = self.nominal
        if (inputs := own.setup.inputs) is None or not own.sample.n_blocks:
            return own._saved_sensitivities.get(own.measure, {})
        return unasked_sensitivities(own._calls, own.setup.measure, inputs)

    def _check_has_calls(self) -> None:
        if self.is_worst_case or not self.sample.n_blocks:
            raise ValueError(_ASK_NOMINAL if self.is_worst_case else _NO_CALLS)

    def _distributions(self) -> Inputs:
        """The input distributions, for a question about changing them."""
        self._check_has_calls()
        if self.sample.is_of_set:
            raise ValueError(
                "A scenario set has no distributions to change. Run again on another set, or on this one "
                "with other weights."
            )
        if self.sample.is_nested:
            raise ValueError(
                "A nested run rests on its proxy's distribution under these inputs, which new weights on its "
                "few scenarios cannot change. Run again with the new inputs."
            )
        if self.setup.inputs is None:
            raise ValueError(f"A file does not hold the distributions of the inputs. {GIVE_PROBLEM}")
        if "failures" in self.diagnostics and math.isinf(self.value):
            raise ValueError("Failed calls make this measure unbounded, and new weights cannot change that.")
        return self.setup.inputs

    def _own_standalone(self, given: Any) -> Standalone:
        if isinstance(given, Mapping):
            found = (own for own in given.values() if getattr(own, "measure", None) == self.measure)
            given = given.get(self.key) or next(found, given)
        if not isinstance(given, Standalone):
            raise TypeError(f"standalone must be what Pipeline.standalone returns, not {given!r:.80}.")
        if (given.measure, tuple(given.parts), given.total.value) != (
            self.measure,
            self.part_names,
            self.value,
        ):
            raise ValueError(
                f"standalone is of another estimate: its total is {given.measure} = {given.total!r}. "
                "Ask the pipeline for both after its last call."
            )
        return given

    def _tail(self) -> Tail:
        tail = Tail(self._calls, self._measure)
        warn_user(tail.doubts())
        return tail

    def _derived(self, reading: Reading, **changes: Any) -> Estimate:
        """The same run with a new answer."""
        warn_user(reading.warnings)
        inherit(reading, self.measure, self.warnings, self.diagnostics)
        taken = ("value", "stderr", "ci", "log_value", "log_ci", "warnings", "diagnostics")
        return replace(self, **{name: getattr(reading, name) for name in taken}, **changes)

    def __getstate__(self) -> dict[str, Any]:
        """A copy is like a loaded file, without the problem: a model often cannot be pickled."""
        setup = Setup.restored(self.setup.stored(self.sample), self.measure, self.sample)
        state = {entry.name: getattr(self, entry.name) for entry in fields(self)}
        return state | {"problem": None, "key": None, "_saved_setup": setup}

    def _repr_html_(self) -> str:
        from rareis_torch.report.answers import notebook_view

        return notebook_view(self)

    def __repr__(self) -> str:
        return printed(self)

    def to_dict(self) -> dict[str, Any]:
        """Convert the estimate to plain data for strict JSON.

        Returns:
            The fields, without the sample and the problem. A number that is not finite becomes None.
        """
        return json_files.plain(
            {
                **{name: getattr(self, name) for name in file.SUMMARY_FIELDS},
                "relative_error": self.relative_error,
            },
            tagged=False,
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the estimate and its sample as one file, which `load` reads without the model.

        Args:
            path: The JSON file to write.
        """
        shown = {}
        # The calls must be saved, whatever becomes of a chart.
        with suppress(Exception):
            shown = {self.nominal.measure: self._shown_sensitivities()}
        file.write(path, vars(self), self.setup, self.sample, shown)


def load(path: str | os.PathLike[str], problem: Risk | None = None) -> Estimate:
    """Read a saved estimate.

    Args:
        path: A file written by `Estimate.save`.
        problem: The problem that was solved. Only `what_if`, `sensitivities` and `backward` need it.

    Returns:
        The estimate with all its calls.
    """
    if problem is not None and not isinstance(problem, Risk):
        raise TypeError(f"problem must be the rt.Risk that was solved, not {type(problem).__name__}.")
    result = Estimate(**file.read(path))
    if problem is None:
        return result
    check_inputs_made(problem.model.inputs, result.input_names, result.nominal._calls.sample)
    label = result.nominal.measure
    key = next((key for key, measure in problem.measures.items() if repr(measure) == label), None)
    setup = Setup.of(problem, key)
    # An older file lacks what its problem can still tell.
    facts = facts_of(problem) | result.setup.facts
    setup = replace(setup, measure=setup.measure or result.setup.measure, facts=facts)
    return replace(result, problem=problem, key=key, _saved_setup=setup)
